"""`jaxl0 transition`."""

from argparse import Namespace
from pathlib import Path

from jaxl0 import experiments, plot
from jaxl0._cli.opening import open_data
from jaxl0._cli.picture import Picture
from jaxl0._cli.targets import encoded, loss_and_classes
from jaxl0._problem.build import problem_of
from jaxl0._runtime.compiled import in_float64


@in_float64()
def run(args: Namespace) -> None:
    picture = Picture(args.output)
    data = open_data(args.file, args).training(args)
    loss, classes = loss_and_classes(data, args.loss)
    y = encoded(data.y, classes, args.file)
    problem = problem_of(loss, data.X, y, feature_groups=data.groups)
    records = experiments.transition(problem, args.sizes, args.methods or experiments.PAPER_METHODS)
    title = f"{Path(args.file).name}, {loss.name} loss"
    plot.transition(records, picture.figure.subplots()).set_title(title, parse_math=False)
    picture.save()
    print(f"{title}\n\n{experiments.as_markdown(records)}")
