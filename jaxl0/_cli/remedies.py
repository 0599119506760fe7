"""The layers below advise in Python's terms. The command gives the same advice as flags."""

AS_FLAGS = {
    "such as ridge=1": "such as --ridge 1",
    "ridge, lower s,": "--ridge, lower -s,",
    "raise max_iter or ridge": "raise --ridge",
    "reached max_iter; raise it, or choose a faster method": (
        "ran out of iterations; choose a faster --method, or add a --ridge"
    ),
    "before tol was met; loosen tol, add a ridge or use float64": (
        "before it converged; add a --ridge"
    ),
    "add a ridge, or check the loss": "add a --ridge, or choose another --loss",
    "the fit stalled; add a ridge": "the fit stalled; add a --ridge",
    "shared_support=False": "--no-shared-support",
    "how='splits'": "--infer-by splits",
    "how='full'": "--infer-by full",
    "a smaller s,": "a smaller -s,",
    "; lower s": "; lower -s",
    "leave some columns out": "--drop some columns",
    "; make it categorical": "; list it in --categorical",
}


def with_flags(message: object) -> str:
    text = str(message)
    for advice, flags in AS_FLAGS.items():
        text = text.replace(advice, flags)
    return text
