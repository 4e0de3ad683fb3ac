# ruff: noqa: E501
"""Each check fails on a plugin with the fault that it is for, and says what to change."""

import pytest

import omni_fm

# The kind to start from, the file, the change that breaks it, and words of the check's title and advice.
FAULTS = [
    ("encoder", "__init__.py", ("OMNI_FM_API = 1", ""), "declares its api", "OMNI_FM_API = 1"),
    ("encoder", "__init__.py", ("OMNI_FM_API", "import torch\nOMNI_FM_API"), "without torch", "module of its own"),
    ("encoder", "__init__.py", (":Network", ":Netwrk"), "is registered well", "Netwrk"),
    ("encoder", "recipes/pretrain/mine-tiny.yaml", ("steps: 200", "stepz: 200"), "resolves", "Did you mean train.steps"),
    ("encoder", "encoder.py", ("tokens.mean(dim=1)", "tokens.mean(dim=2)"), "gives tokens", "as self.dim says"),
    ("encoder", "encoder.py", ("tokens.mean(dim=1)", "tokens.meen(dim=1)"), "gives tokens", "encoder.py:"),
    ("encoder", "encoder.py", ("[self.patches, *", "[*"), "in one layer", "patches.weight"),
    ("encoder", "encoder.py", ("self.norm(tokens)", "tokens"), "trains every layer", "blocks.0.norm.weight"),
    ("encoder", "encoder.py", ("standardised(signals)", "standardised(signals - signals.mean(0))"), "each window alone", "rest of its batch"),
    ("encoder", "encoder.py", ("standardised(signals)", "signals / 50"), "an offset", "Centre each"),
    ("encoder", "encoder.py", ("standardised(signals)", "standardised(signals / signals.std(-1, keepdim=True))"), "flat windows", "small number"),
    ("encoder", "encoder.py", ("tokens.mean(dim=1)", "1e-5 * tokens.mean(dim=1).tanh()"), "overfits", "After 500 steps"),
    ("encoder", "encoder.py", ("        return Encoded(", "        self.k = getattr(self, 'k', tokens.new_empty(1).uniform_())\n        tokens = tokens * self.k\n        return Encoded("), "loaded as it was saved", "register_buffer"),
    ("encoder", "__init__.py", ("@hookimpl", ""), "declares its api", "above omni_fm_encoders"),
    ("encoder", "__init__.py", ("OMNI_FM_API = 1", "OMNI_FM_API = = 1"), "declares its api", "SyntaxError"),
    ("encoder", "encoder.py", ("[self.patches, *self.blocks]", "[*self.blocks, self.patches]"), "input to output", "order 2, 0, 1"),
    ("encoder", "encoder.py", ("nn.Sequential(*(Block(options) for _ in range(options.layers)))", "[Block(options)]"), "in one layer", "nn.ModuleList"),
    ("encoder", "encoder.py", ("tokens.mean(dim=1)", "tokens.mean(dim=1).squeeze()"), "gives tokens", "A batch of 1"),
    ("encoder", "encoder.py", ("standardised(signals)", "standardised(signals) * sfreq[0] / 256"), "each window alone", "own statistics and sfreq"),
    ("objective", "objective.py", ("        self.head =", "        self.spare = nn.Linear(1, 1)\n        self.head ="), "every parameter", "spare.weight"),
    ("objective", "objective.py", ("power + 1e-4", "power"), "every parameter", "small number"),
    ("objective", "objective.py", ("batch.masked(SPANS, self.options.mask_ratio)", "torch.randint(SPANS, (len(batch), 4))"), "on the ranks", "batch.masked"),
    ("objective", "objective.py", ("self.encoder = encoder", "self.encoder = __import__('copy').deepcopy(encoder)"), "every parameter", "keep the encoder"),
    ("adapter", "adapter.py", ("fitting.optimise(CrossEntropy(classifier))", "pass"), "fits a network", "changes no weight"),
    ("adapter", "adapter.py", ("        fitting.optimise(", "        classifier.encoder.extra = type(classifier.head)(1, 1).requires_grad_(False)\n        fitting.optimise("), "fits a network", "encoder.extra.bias"),
    ("baseline", "baseline.py", ("weights / weights.sum(axis=1, keepdims=True)", "weights"), "gives probabilities", "sum to 1"),
    ("baseline", "baseline.py", ("features[:, None]", "(features + len(examples) / 500)[:, None]"), "gives probabilities", "other test windows"),
    ("baseline", "baseline.py", ("np.array(json.loads(text))", "np.zeros((2, 2))"), "saved as text", "Save all"),
    ("source", "source.py", ("self.input = input", "self.input, self.f = input, lambda: 0"), "describes", "worker process"),
    ("source", "source.py", ("subject=folders[0]", "subject=len(folders)"), "describes", "a string"),
    ("source", "source.py", ("        table = ", "        read = signal.read\n        signal.read = lambda c, a, b: read(c, 0, b - a)\n        table = "), "in chunks", "start:stop"),
    ("task", "task.py", ("= 1\n", "= 2\n"), "labels each row", "positions in the task's 2 classes"),
    ("task", "task.py", ('"macro_f1"', '"f_one"'), "labels each row", "headline"),
    ("task", "task.py", ("        rows_by_recording =", "        index['middle'] = middles\n        rows_by_recording ="), "tables alone", "changes tables.index"),
    ("task", "task.py", ("targets=targets)", "targets=targets, notes=[index['subject'][0]])"), "names no subject", "model card"),
    ("detector", "detector.py", ("MIN_GAP * sfreq)", "MIN_GAP * sfreq) / sfreq"), "rows of samples", "not seconds"),
    ("detector", "detector.py", ("        distance = ", "        signal -= 1\n        distance = "), "rows of samples", "a copy"),
    ("detector", "detector.py", ("distance > limit", "distance >= limit"), "flat signal", "not with >="),
]  # fmt: skip


@pytest.mark.parametrize(("kind", "file", "change", "title", "advice"), FAULTS)
def test_a_fault_fails_its_check(install, tmp_path, kind, file, change, title, advice):
    omni_fm.new_plugin("mine", tmp_path / "new", kind=kind)
    source = tmp_path / "new/src/omni_fm_mine"
    files = {str(path.relative_to(source)): path.read_text("utf-8") for path in source.rglob("*.*")}
    assert change[0] in files[file]
    files[file] = files[file].replace(*change, 1)
    install("omni_fm_mine", "", "omni-fm-mine", files)
    chosen = next(check for check in omni_fm.plugin_checks("mine") if title in str(check))
    with pytest.raises(AssertionError) as failure:
        chosen()
    assert advice in str(failure.value)


def test_a_check_that_cannot_run_says_so_and_runs_with_what_it_asks_for(cli, data):
    status, out, _ = cli("plugins", "check", "bonn")
    assert (status, out.splitlines()[-1]) == (0, "3 passed, 2 not run")
    assert "give --input CORPUS" in out
    assert cli("plugins", "check", "bonn", "--input", data / "bonn")[1].endswith("\n5 passed\n")
    assert cli("plugins", "check", "bonn", "--input", data / "hfo")[0] == 2
    assert cli("plugins", "check", "column", "task.column=soz")[1].endswith("\n5 passed\n")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check epnt", "Did you mean epint"),
        ("check epint widht=3", "Did you mean width"),
        ("check epint width=-1", "greater than or equal to 2"),
        ("new 3d --out N", "Begin with a letter"),
        ("new a'b --out N", "cannot name a package"),
        ("new epint --out N", "is taken"),
        ("new eegnet --out N", "taken by the encoder of omni_fm_models"),
        ("new tasks --out N --kind detector", "taken by the module omni_fm_tasks"),
        ("new custom --out N --kind task", "taken by the fine-tuning recipe custom"),
        ("new mine --out N --kind encodr", "Did you mean encoder"),
        ("new mine --out .", "already holds notes.txt"),
    ],
)
def test_wrong_input_gets_one_line(tmp_path, monkeypatch, cli, command, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    status, _, errors = cli("plugins", *command.split())
    assert (status, len(errors.splitlines()), message in errors) == (2, 1, True), errors
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
