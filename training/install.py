"""Copy the weights that `python -m training` made into the package."""

import argparse
import shutil
from pathlib import Path

from ecgjax.io.atomic import staged
from training import manifest


def install(work: Path, package: Path = manifest.SHIPPED) -> None:
    """Copy the finished stages' weights from `work` into `package`, and update its manifest.

    Nothing is copied if the weights come from a trial (a test run of a few steps), if a file has
    changed since training, or if a stage would not match the earlier stages that it was trained on.
    """
    if not (made := manifest.read(work)):
        raise SystemExit(f"{work} holds no finished stage")
    for stage, entry in made.items():
        if entry.get("trial"):
            raise SystemExit(f"{work} holds a trial, whose weights are of no use")
        if manifest.hash_of(work / f"{stage}.npz") != entry["sha256"]:
            raise SystemExit(f"{work / stage}.npz is not the file that was trained")
    manifest.check(together := manifest.read(package) | made)
    for stage in made:
        with staged(package / f"{stage}.npz") as partial:
            shutil.copyfile(work / f"{stage}.npz", partial)
    manifest.write(package, together)
    print(f"installed {', '.join(made)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m training.install", description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("checkpoints"))
    install(parser.parse_args().work)
