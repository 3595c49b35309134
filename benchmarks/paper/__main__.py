"""Run the paper's experiments, draw their figures, and set each claim beside a measurement."""

from benchmarks import command
from benchmarks.paper import functions, network, queueing

PARTS = {
    "functions": functions.run,
    "mm1": queueing.mm1,
    "mmp": queueing.mmp,
    "network": network.run,
}


def main(arguments=None):
    command.run("paper", __doc__, PARTS, arguments)


if __name__ == "__main__":
    main()
