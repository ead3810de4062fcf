import os
import shutil
import subprocess
import sys
from importlib import import_module

import jax
import numpy as np
import pytest

from ecgjax import learned
from training import install, loop, manifest, noises, records


def toy(stop_at=None):
    """Least squares towards three, on random batches."""

    def draw(rng, number):
        if number == stop_at:
            raise KeyboardInterrupt
        return 3 + rng.standard_normal((2, 2), np.float32)

    def prepare(networks, batch):
        return batch + 1e-3 * networks["toy"]["w"]

    def gradient(networks, batch):
        error = np.asarray(networks["toy"]["w"]) - batch
        return np.mean(error**2), {"toy": {"w": error}}

    def start(rng):
        return {"toy": {"w": rng.standard_normal((2, 2), np.float32)}}

    return loop.TrainingRun(
        start, draw, gradient, str, steps=600, learning_rate=0.1, uses=2, prepare=prepare
    )


def test_a_run_that_is_stopped_goes_on_to_the_same_weights(tmp_path):
    recipe = {"seed": 1, "recipe": "a"}
    whole = loop.train(toy(), tmp_path / "whole", recipe).networks
    with pytest.raises(KeyboardInterrupt):
        loop.train(toy(stop_at=200), tmp_path / "broken", recipe)
    resumed = loop.train(toy(stop_at=0), tmp_path / "broken", recipe).networks
    np.testing.assert_array_equal(resumed["toy"]["w"], whole["toy"]["w"])
    assert np.all(np.abs(whole["toy"]["w"] - 3) < 1)  # weight decay holds it a little short
    for change in ({"seed": 2}, {"recipe": "b"}):
        with pytest.raises(SystemExit, match=f"another recipe .it differs in: {[*change][0]}"):
            loop.train(toy(), tmp_path / "whole", recipe | change)


def test_a_stages_recipe_is_what_it_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(manifest, "HERE", shutil.copytree(manifest.HERE, tmp_path / "training"))
    for edited, changed in (("rhythms", {*manifest.STAGES}), ("labels", {"boundaries"})):
        before = {stage: manifest.recipe_of(stage) for stage in manifest.STAGES}
        with (manifest.HERE / f"{edited}.py").open("a") as file:
            file.write("MORE = 1\n")
        assert {stage for stage in before if manifest.recipe_of(stage) != before[stage]} == changed


def test_a_comment_or_a_docstring_does_not_change_a_recipe(tmp_path, monkeypatch):
    monkeypatch.setattr(manifest, "HERE", shutil.copytree(manifest.HERE, tmp_path / "training"))
    before, path = manifest.recipe_of("bank"), manifest.HERE / "bank.py"
    path.write_text(path.read_text().replace('"""', '"""Reworded. ', 1) + "# A comment.\n")
    assert manifest.recipe_of("bank") == before


def test_the_shipped_weights_are_those_of_the_manifest_and_fit_the_recipe():
    entries, size = manifest.read(manifest.SHIPPED), 0
    assert {*entries} == {*manifest.STAGES} == {x.stem for x in manifest.SHIPPED.glob("*.npz")}
    manifest.check(entries)
    for stage, entry in entries.items():
        assert entry["sha256"] == manifest.hash_of(manifest.SHIPPED / f"{stage}.npz")
        assert {"commit", "seed", "steps", "seconds"} <= {*entry}
        start = import_module(f"training.{stage}").start(np.random.default_rng(0))
        assert jax.tree.map(np.shape, start) == jax.tree.map(np.shape, learned.shipped(stage))
        size += sum(2 * layer.size for layer in jax.tree.leaves(start))
    assert size < 2e6


def test_only_stages_that_belong_together_are_installed(tmp_path):
    package, work = (shutil.copytree(manifest.SHIPPED, tmp_path / x) for x in ("package", "work"))
    entries = manifest.read(work)
    (work / "bank.npz").write_text("new")
    with pytest.raises(SystemExit, match="bank.npz is not the file"):
        install.install(work, package)
    entries["bank"]["sha256"] = new = manifest.hash_of(work / "bank.npz")
    manifest.write(work, {"bank": entries["bank"]})
    with pytest.raises(SystemExit, match="leads was trained on another bank"):
        install.install(work, package)
    assert (package / "bank.npz").stat().st_size > 999
    for stage in ("leads", "quality", "boundaries"):
        entries[stage]["on"]["bank"] = new
    manifest.write(work, entries)
    install.install(work, package)
    assert (package / "bank.npz").read_text() == "new" and manifest.read(package) == entries


@pytest.mark.slow
def test_a_trial_runs_every_stage_on_the_ones_before_and_writes_only_its_folder(data, tmp_path):
    shipped, home = manifest.read(manifest.SHIPPED), tmp_path / "home"
    command = [sys.executable, "-m", "training", "--trial", "--work", tmp_path / "work"]
    subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": str(home)}, check=True, timeout=900)
    manifest.check(made := manifest.read(tmp_path / "work"))
    for stage in manifest.STAGES:
        weights = jax.tree.leaves(learned.read(tmp_path / "work" / f"{stage}.npz"))
        assert made[stage]["steps"] and all(np.isfinite(x).all() for x in weights)
        assert manifest.hash_of(manifest.SHIPPED / f"{stage}.npz") == shipped[stage]["sha256"]
    assert not home.exists()
    with pytest.raises(SystemExit, match="a trial"):
        install.install(tmp_path / "work", tmp_path)


def test_validation_shares_no_record_and_no_noise_with_fitting():
    assert records.names(True) and not set(records.names(True)) & set(records.names(False))
    assert not set(noises.HELD_OUT) & set(noises.FAMILY_WEIGHTS | noises.BROADER_WEIGHTS)


def test_every_named_record_exists_and_none_is_set_aside_for_scoring(data):
    for database, _, name in records.names(True) + records.names(False):
        assert records.path_of(database, name).parent.name != "score"
