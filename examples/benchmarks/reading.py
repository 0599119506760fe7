"""reading.py WHAT FILE [ROWS COLUMNS]: write a CSV, or read it, and print the peak memory."""

import re
import sys
from pathlib import Path

what, file = sys.argv[1:3]
if what == "write":
    import numpy as np
    import pyarrow.csv

    rng, (m, n) = np.random.default_rng(0), map(int, sys.argv[3:])
    columns = {f"x{j}": rng.standard_normal(m).round(6) for j in range(n - 1)}
    columns["y"] = (sum(columns[f"x{j}"] for j in range(5)) + rng.standard_normal(m)).round(6)
    pyarrow.csv.write_csv(pyarrow.table(columns), file)
elif what == "pandas":
    import pandas

    if file:
        pandas.read_csv(file)
else:
    from jaxl0._cli.main import main

    assert main(["fit", file, *sys.argv[3:]]) == 0
print(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
