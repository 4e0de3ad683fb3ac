"""Run a model over many recordings, on one rank or on several.

A *rank* is one of the processes of a job. The first rank locks the output folder and divides the
recordings among the ranks. Each rank predicts its *share*, one recording at a time, and then the
first rank writes the summary. ``folder_layout.py`` lists the files.

A recording is *skipped* if it cannot be used, and *left out* if the spec (the settings for reading
recordings) asks for another modality. A *reference* is a recording to calibrate the model on.

A recording's subfolder appears only when it is complete. A later run keeps the subfolders that are
still right, and predicts the other recordings.
"""

import gc
import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError
from omni_fm.inference.calibration import require_calibrated_model
from omni_fm.inference.model import Model, config_of, transform_of
from omni_fm.logs import RESULTS
from omni_fm.models.weights import weights_fingerprint
from omni_fm.prediction import folder_layout as layout
from omni_fm.prediction.folder_summary import DONE, LEFT_OUT, SKIPPED, Outcome, write_summary
from omni_fm.prediction.references import ReferenceChoice
from omni_fm.prediction.rules import EventRules
from omni_fm.prediction.run import REQUEST, run_prediction
from omni_fm.prediction.sharing import balanced_shares, run_and_gather, run_on_first_rank
from omni_fm.ranks import Ranks
from omni_fm.shards.inputs import ExcludedBySpec, Inputs
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.storage import atomic, differences, lock_output_folder, parse_versioned, write_json

log = logging.getLogger(__name__)

_FORMAT_VERSION = 1
# These keys describe the files, and may be added to let a skipped recording through.
_KEYS_THAT_MAY_CHANGE = {"modality", "unit"}


@dataclass(frozen=True)
class _Plan:
    """The names of each rank's recordings, and how the references are used, if there are any."""

    shares: list[list[str]]
    reference_choice: ReferenceChoice | None


@dataclass(frozen=True)
class FolderPrediction:
    """One request to predict on many recordings. ``references`` is None without --calibrate-on."""

    model: Model
    inputs: Inputs
    references: Inputs | None
    rules: EventRules
    out: Path

    def run(self, ranks: Ranks) -> dict[str, Any]:
        """Predict, and return the contents of ``results.json``. Every rank must call this."""
        with ExitStack() as stack:

            def start() -> _Plan:
                plan = self._plan(ranks.size)
                stack.enter_context(self._open_output_folder())
                return plan

            plan = run_on_first_rank(ranks, start)
            by_rank = run_and_gather(ranks, lambda: self._predict_share(plan, ranks))
            outcomes = [outcome for share in by_rank for outcome in share]
            return run_on_first_rank(ranks, lambda: self._finish(plan, outcomes))

    def _plan(self, n_ranks: int) -> _Plan:
        """Make the checks that concern all recordings, and divide them among the ranks."""
        reference_choice = None
        if self.references:
            require_calibrated_model(transform_of(self.model))
        tables = self.inputs.tables
        if self.references or tables.subjects or tables.channels:
            subjects = self._read_subjects()
            if subjects:  # otherwise every recording is about to be skipped, with its reason
                tables.check_subjects(subject or name for name, subject in subjects.items())
            if self.references:
                reference_choice = ReferenceChoice.for_subjects(
                    set(subjects.values()), self.references
                )

        # A finished recording is only checked, which is quick. So the others are balanced apart.
        new_sizes, finished_sizes = {}, {}
        for name, size in self.inputs.sizes().items():
            if (self.out / layout.subfolder_of(name)).exists():
                finished_sizes[name] = size
            else:
                new_sizes[name] = size
        finished_shares = balanced_shares(finished_sizes, n_ranks)
        new_shares = balanced_shares(new_sizes, n_ranks)
        shares = [old + new for old, new in zip(finished_shares, new_shares, strict=True)]
        return _Plan(shares, reference_choice)

    def _read_subjects(self) -> dict[str, str | None]:
        """Return the subject of each recording that can be opened, or None if it is unknown."""
        subjects = {}
        for name in self.inputs.files:
            with suppress(Exception):  # the error comes again when the recording is predicted
                subjects[name] = self.inputs.read_unless_excluded(name).subject
        return subjects

    def _request(self) -> dict[str, Any]:
        """Return what all recordings of an output folder have in common, worded for messages."""
        config, _ = self.rules.applied_to(config_of(self.model))
        spec = self.inputs.spec
        user_keys = spec.model_fields_set & set(Preprocessing.model_fields)
        return {
            "the model": weights_fingerprint(self.model.network),
            "the classes": config.classes,
            **self.rules.model_dump(mode="json"),
            "the threshold for events": config.event_threshold,
            **spec.model_dump(mode="json", include=user_keys - _KEYS_THAT_MAY_CHANGE),
            "--calibrate-on": "given" if self.references else "not given",
        }

    @contextmanager
    def _open_output_folder(self) -> Iterator[None]:
        """Lock the output folder and save the request. Refuse the folder of another request."""
        out, request = self.out, self._request()
        request_path = out / layout.FOLDER_REQUEST
        if (out / REQUEST).exists():
            raise InputError(
                f"{out} holds the prediction for one recording, and {self.inputs.root} has "
                f"{len(self.inputs.files):,}. Choose a new --out."
            )
        with lock_output_folder(out, [layout.FOLDER_REQUEST], "folder of predictions"):
            if request_path.exists():
                saved = parse_versioned(
                    request_path.read_bytes(),
                    request_path,
                    "folder of predictions",
                    _FORMAT_VERSION,
                    ["request"],
                )
                changes = differences(saved["request"], json.loads(json.dumps(request)))
                if changes and layout.existing_subfolders(out):
                    raise InputError(
                        f"{out} holds another prediction: {changes[0]}. Repeat the earlier "
                        "command to resume it, or choose a new --out."
                    )
            write_json(request_path, {"format_version": _FORMAT_VERSION, "request": request})
            (out / RESULTS).unlink(missing_ok=True)  # its presence marks the run as finished
            (out / layout.SUBFOLDERS).mkdir(exist_ok=True)
            try:
                yield
            finally:
                # If nothing was predicted, leave nothing. Only an empty folder can be removed.
                with suppress(OSError):
                    (out / layout.SUBFOLDERS).rmdir()
                    request_path.unlink()

    def _predict_share(self, plan: _Plan, ranks: Ranks) -> list[Outcome]:
        share = plan.shares[ranks.rank]
        whose = f" in the first of {ranks.size} processes" if ranks.size > 1 else ""
        outcomes = []
        for number, name in enumerate(share, 1):
            log.info("Recording %d of %d%s: %s", number, len(share), whose, name)
            outcomes.append(self._attempt(name, plan.reference_choice))
        return outcomes

    def _attempt(self, name: str, reference_choice: ReferenceChoice | None) -> Outcome:
        """Predict on one recording. Only an error in writing the output is raised."""
        subject = None
        try:
            label, file_warnings = self._look_at(name)
            subject = label["subject"]
            references = None
            if self.references and reference_choice:
                references = self.references.subset(reference_choice.names_for(subject))
            self._update_subfolder(name, label, references)
        except ExcludedBySpec as reason:
            return Outcome(name, subject, LEFT_OUT, str(reason))
        except (InputError, OSError) as error:
            if self._is_about_output(error):
                raise
            return Outcome(name, subject, SKIPPED, self.inputs.skip_reason(error))
        except Exception as error:
            message = f"The prediction failed with {error!r}. Try this recording alone."
            return Outcome(name, subject, SKIPPED, message)
        return Outcome(name, subject, DONE, " ".join(file_warnings) or None)

    def _look_at(self, name: str) -> tuple[dict[str, Any], list[str]]:
        """Return a recording's label, and the reader's warnings, such as that it is cut short.

        The label says whose recording it is. The check for leakage depends on that.
        """
        recording = self.inputs.read_unless_excluded(name)
        label = {"recording": name, "dataset": recording.dataset, "subject": recording.subject}
        return label, list(recording.signal.warnings)

    def _update_subfolder(
        self, name: str, label: dict[str, Any], references: Inputs | None
    ) -> None:
        """Predict on a recording, unless its subfolder already holds that prediction."""
        inputs = self.inputs.subset([name])
        subfolder = self.out / layout.subfolder_of(name)
        if layout.read_label(subfolder) == label:
            # This returns at once if the subfolder is up to date. It refuses a recording that has
            # changed, and one that has become unusable. The attempt below tells the two apart.
            with suppress(InputError, json.JSONDecodeError, FileNotFoundError):
                run_prediction(self.model, inputs, references, self.rules, subfolder)
                return
        with atomic(subfolder) as temporary:
            run_prediction(self.model, inputs, references, self.rules, temporary)
            write_json(temporary / layout.LABEL, label)
            if subfolder.exists():
                old_path = layout.set_aside(self.out, subfolder)
                log.warning("%s is predicted anew. The earlier results are in %s.", name, old_path)
        gc.collect()  # the page's figures refer to each other, and would pile up

    def _is_about_output(self, error: Exception) -> bool:
        """Tell whether an error, such as a full disk, is the fault of the output folder."""
        if not (isinstance(error, OSError) and error.filename):
            return False
        return Path(str(error.filename)).absolute().is_relative_to(self.out.absolute())

    def _finish(self, plan: _Plan, outcomes: list[Outcome]) -> dict[str, Any]:
        """Write the summary. It is an error if no recording could be used."""
        notes = [plan.reference_choice.note()] if plan.reference_choice else []
        title = f"Predictions for {self.inputs.folder_name}"
        if any(outcome.status == DONE for outcome in outcomes):
            return write_summary(self.out, title, outcomes, notes)
        if layout.existing_subfolders(self.out):  # the earlier summary is no longer true
            write_summary(self.out, title, outcomes, notes)
        reasons = [
            {outcome.name: outcome.reason or "" for outcome in outcomes if outcome.status == status}
            for status in (SKIPPED, LEFT_OUT)
        ]
        raise self.inputs.none_usable_error(*reasons)
