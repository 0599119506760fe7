"""`jaxl0 transition`."""

import io
from argparse import Namespace
from pathlib import Path

import jax

from jaxl0 import experiments, plot
from jaxl0._cli.datasets import encoded, loss_and_classes, open_data
from jaxl0._compiled import stored_programs
from jaxl0._files.writing import write_atomically


@jax.enable_x64(True)
@stored_programs()
def run(args: Namespace) -> None:
    from matplotlib.figure import Figure

    figure, kind = Figure(layout="constrained"), Path(args.output).suffix[1:].lower()
    if kind not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"cannot tell an image format from {args.output}; end it in .png or .pdf")
    data = open_data(args.file, args).training(args)
    loss, classes = loss_and_classes(data, args.loss)
    problem = loss.build(data.X, encoded(data.y, classes, args.file), feature_groups=data.groups)
    records = experiments.transition(problem, args.sizes, args.methods or experiments.PAPER_METHODS)
    title = f"{Path(args.file).name}, {loss.name} loss"
    plot.transition(records, figure.subplots()).set_title(title, parse_math=False)
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=150)
    write_atomically(args.output, image.getvalue())
    print(f"{title}\n\n{experiments.as_markdown(records)}")
