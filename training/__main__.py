"""Train every network from a random start. Run it again to go on from where it stopped."""

import argparse
from importlib import import_module
from pathlib import Path

import jax

from ecgjax import learned
from training import descent, sources

# Each course is trained on what the ones before it give.
ORDER: tuple[str, ...] = ("detector-1", "detector-2", "bank-1", "bank-2", "detector-3", "bank-3")
ORDER += ("bank-4", "detector-4", "bank-5", "bank-6", "bank-7", "bank-8", "quality-1")
# These end a share of the way from an earlier course's weights to their own, which keeps more of
# what that one taught.
BLENDS = {"bank-4": ("bank-3", 0.5), "bank-7": ("bank-5", 0.8), "bank-8": ("bank-7", 0.8)}


def main() -> None:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("checkpoints"), help="for checkpoints")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--until", choices=ORDER, default=ORDER[-1], help="the last course to run")
    parser.add_argument("--after", choices=ORDER, help="take the weights in place as this course's")
    options = parser.parse_args()
    jax.config.update("jax_compilation_cache_dir", str(options.work / "compiled"))
    sources.leftovers()  # reads every record, before two threads both would
    trained: dict[str, descent.Networks] = {}
    first = ORDER.index(options.after) + 1 if options.after else 0
    ends: dict[str, descent.Networks] = {}
    for stage, name in {name.split("-")[0]: name for name in ORDER[:first]}.items():
        trained[stage] = ends[name] = learned.shipped(stage)
    if any(
        name in ORDER[first:] and start in set(ORDER[:first]) - set(ends)
        for name, (start, _) in BLENDS.items()
    ):
        parser.error(f"a later course needs weights from before {options.after}; start earlier")
    for name in ORDER[first : ORDER.index(options.until) + 1]:
        stage, number = name.split("-")
        course = import_module(f"training.{stage}").COURSES[int(number) - 1]
        checkpoint = options.work / f"{name}.pickle"
        trained[stage] = descent.train(course, trained.get(stage, {}), checkpoint, options.seed)
        if name in BLENDS:
            start, way = BLENDS[name]
            trained[stage] = descent.between(ends[start], trained[stage], way)
        ends[name] = trained[stage]
        descent.save(trained[stage], Path(learned.__file__).with_name(f"{stage}.npz"))
        learned.shipped.cache_clear()
        jax.clear_caches()


if __name__ == "__main__":
    main()
