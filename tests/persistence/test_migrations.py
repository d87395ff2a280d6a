from pathlib import Path

from sdreml._persistence import archive, migrations
from sdreml._persistence.model_record import LAYOUTS
from sdreml.estimators._architectures import KINDS

SAMPLE = Path(__file__).parents[1] / "data" / "version1" / "controller.sdreml"


def test_every_older_version_has_its_step():
    assert sorted(migrations.STEPS) == list(range(1, migrations.VERSION))


def test_reading_applies_the_steps_in_order(monkeypatch):
    newest = migrations.VERSION
    monkeypatch.setattr(migrations, "VERSION", newest + 2)
    monkeypatch.setitem(migrations.STEPS, newest, lambda content: {**content, "trail": "a"})
    monkeypatch.setitem(migrations.STEPS, newest + 1, lambda old: {"trail": old["trail"] + "b"})
    assert archive.read_archive(SAMPLE) == {"trail": "ab"}


def test_every_architecture_can_be_saved():
    assert set(LAYOUTS) == set(KINDS)
    assert all({"control", "value"} <= set(layouts) for layouts in LAYOUTS.values())
