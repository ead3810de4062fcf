"""Train the networks from random weights. Run it again to resume after a stop.

Training runs in stages, each of which makes one file of weights. A trial runs only a few steps of
each stage, to check the code. The command writes only to its work folder, and `python -m
training.install` copies the weights from there into the package.
"""

import argparse
import os
from importlib import import_module
from pathlib import Path

import jax

from ecgjax import learned
from training import loop, manifest, records, sources
from training.loop import Earlier, Networks, TrainingRun
from training.manifest import STAGES

# A trial's steps in each stage, and the records that it reads from each group in records.toml.
TRIAL_STEPS, TRIAL_RECORDS = 4, 3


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
        records.records_per_group = TRIAL_RECORDS
        jax.config.update("jax_disable_most_optimizations", True)
    # Load the training records once, now. Otherwise each thread would load them again.
    sources.residuals()

    made, earlier = manifest.read(options.work), Earlier()
    for stage in STAGES:
        if stage in options.stages:
            made[stage] = run(stage, manifest.read(manifest.SHIPPED) | made, earlier, options)
            manifest.write(options.work, made)
        folder = options.work if stage in made else manifest.SHIPPED
        earlier[stage] = jax.device_put(learned.read(folder / f"{stage}.npz"))


def run(
    stage: str, before: manifest.Manifest, earlier: Earlier, options: argparse.Namespace
) -> dict:
    """Train or resume one stage, save its weights, and return its entry for the manifest.

    `before` holds the manifest's entries so far, and `earlier` the weights of the earlier stages.
    """
    module, spent = import_module(f"training.{stage}"), list[loop.Progress]()
    recipe = {
        "seed": options.seed,
        "recipe": manifest.recipe_of(stage),
        "on": {name: before[name]["sha256"] for name in STAGES[stage]},
    } | ({"trial": True} if options.trial else {})

    def train(whole: TrainingRun, name: str = stage) -> Networks:
        wanted = shortened(whole) if options.trial else whole
        spent.append(loop.train(wanted, options.work / f"{name}.pickle", recipe))
        return spent[-1].networks

    if hasattr(module, "train"):
        networks = module.train(train, earlier)
    else:
        networks = train(module.training_run(earlier))
    loop.save(networks, path := options.work / f"{stage}.npz")
    took = {"steps": spent[-1].steps, "seconds": round(sum(x.seconds for x in spent))}
    return {"commit": spent[-1].commit} | recipe | took | {"sha256": manifest.hash_of(path)}


def shortened(whole: TrainingRun) -> TrainingRun:
    """Return the training run cut to a few steps, for a trial.

    All its batches have one shape, so that few programs are compiled.
    """
    return whole._replace(
        draw=lambda rng, _: whole.draw(rng, 0),
        validate=lambda _: "not in a trial",
        steps=TRIAL_STEPS,
    )


if __name__ == "__main__":
    main()
