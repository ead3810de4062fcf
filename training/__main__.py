"""Train the networks from a random start. Run it again to go on from where it stopped.

It writes only to its work folder. `python -m training.install` puts the weights in the package.
"""

import argparse
import os
from importlib import import_module
from pathlib import Path

import jax
import numpy as np

from ecgjax import learned
from training import descent, manifest, records, sources
from training.descent import Course, Networks
from training.manifest import STAGES

TRIAL_STEPS, TRIAL_RECORDS = 4, 3  # and of each database and label


def main() -> None:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("checkpoints"), help="the work folder")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trial", action="store_true", help="a few steps of each stage")
    parser.add_argument(
        "--stages",
        nargs="+",
        choices=STAGES,
        default=STAGES,
        help="only these, on top of the work folder's other stages, or else the shipped ones",
    )
    options = parser.parse_args()
    os.environ["ECGJAX_CACHE"] = str(options.work / "compiled")
    jax.config.update("jax_compilation_cache_dir", str(options.work / "compiled" / "jax"))
    if options.trial:
        records.most_in_a_group = TRIAL_RECORDS
        jax.config.update("jax_disable_most_optimizations", True)
    sources.leftovers()  # reads every record, before two threads both would

    made = manifest.read(options.work)
    for stage in STAGES:
        if stage in options.stages:
            made[stage] = run(stage, manifest.read(manifest.SHIPPED) | made, options)
            manifest.write(options.work, made)
        if stage in made:
            learned.substitutes[stage] = learned.read(options.work / f"{stage}.npz")


def run(stage: str, before: manifest.Manifest, options: argparse.Namespace) -> dict:
    """Train one stage, or finish it, and give its entry in the manifest."""
    module, spent = import_module(f"training.{stage}"), list[descent.Progress]()
    recipe = {
        "seed": options.seed,
        "recipe": manifest.recipe_of(stage),
        "on": {name: before[name]["sha256"] for name in STAGES[stage]},
    } | ({"trial": True} if options.trial else {})

    def train(course: Course, name: str = stage) -> Networks:
        # Its chain is handed these weights too, so they must have this run's shapes.
        learned.substitutes[stage] = course.start(np.random.default_rng(0))
        course = shortened(course) if options.trial else course
        spent.append(descent.train(course, options.work / f"{name}.pickle", recipe))
        return spent[-1].networks

    networks = module.train(train) if hasattr(module, "train") else train(module.COURSE)
    descent.save(networks, path := options.work / f"{stage}.npz")
    took = {"steps": spent[-1].steps, "seconds": round(sum(x.seconds for x in spent))}
    return {"commit": spent[-1].commit} | recipe | took | {"sha256": manifest.hash_of(path)}


def shortened(course: Course) -> Course:
    """With batches of one shape, and so few programs to compile."""
    return course._replace(
        draw=lambda rng, _: course.draw(rng, 0),
        validate=lambda _: "not in a trial",
        steps=TRIAL_STEPS,
    )


if __name__ == "__main__":
    main()
