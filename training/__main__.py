"""Train every network from a random start. Run it again to go on from where it stopped."""

import argparse
from importlib import import_module
from pathlib import Path

import jax

from ecgjax import learned
from training import descent, sources

# In this order: each is trained on what the ones before it give.
STAGES = ("detector", "bank", "quality")


def main() -> None:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("checkpoints"), help="for checkpoints")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--until", choices=STAGES, default=STAGES[-1], help="the last stage to run")
    options = parser.parse_args()
    jax.config.update("jax_compilation_cache_dir", str(options.work / "compiled"))
    sources.leftovers()  # reads every record, before two threads both would
    for stage in STAGES[: STAGES.index(options.until) + 1]:
        networks: descent.Networks = {}
        for number, course in enumerate(import_module(f"training.{stage}").COURSES, 1):
            checkpoint = options.work / f"{stage}-{number}.pickle"
            networks = descent.train(course, networks, checkpoint, options.seed)
        descent.save(networks, Path(learned.__file__).with_name(f"{stage}.npz"))


if __name__ == "__main__":
    main()
