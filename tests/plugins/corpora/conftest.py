import pytest

import omni_fm
from builders import noise, write_edf


@pytest.fixture
def edf():
    """Write noise at a low rate, so that long recordings stay small."""

    def write(path, names=("Fp1", "Fp2", "Cz"), seconds=12, sfreq=16, **header):
        signals = noise(seconds, sfreq, len(names))
        return write_edf(path, signals, list(names), sfreq, header=header)

    return write


@pytest.fixture
def text():
    def write(path, *lines):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(f"{line}\n" for line in lines))
        return path

    return write


@pytest.fixture
def shard(tmp_path_factory):
    """Shard by a shipped spec. The result has the summary's ``skipped`` and ``warnings`` too."""

    class Result:
        def __init__(self, folder, spec, *overrides):
            out = tmp_path_factory.mktemp("shards") / "S"
            summary = omni_fm.shard(folder, out, spec=spec, overrides=overrides, workers=1)
            self._shards, self.skipped = omni_fm.open_shards(out), summary["skipped"]
            self.warnings = {
                name.rpartition("/")[2]: " ".join(entry["warnings"])
                for name, entry in summary["recordings"].items()
            }

        def __getattr__(self, name):
            return getattr(self._shards, name)

        def rows(self, table, *columns):
            chosen = getattr(self, table)[list(columns)].astype(object)
            return chosen.where(chosen.notna(), None).values.tolist()

    return Result
