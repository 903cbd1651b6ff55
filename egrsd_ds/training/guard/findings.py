"""`Guard`: which harms a run has, since when, and what to do about each."""

from dataclasses import dataclass

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.training.guard.signs import SIGNS, Metrics, Sign
from egrsd_ds.training.health import NO_REFERENCE, could_mask, no_reward_advice

_QUIET = 0.4  # below this severity a sign does not show at all


@dataclass(frozen=True)
class Harm:
    """One finding of the guard."""

    cause: str
    since: int  # the step from which its sign has shown, however faintly
    sound: int  # steps done by the last weights that are known to be free of it
    evidence: str
    remedy: str


class Guard:
    """Reads each step's metrics in turn. It needs no model, and so works on a stored run too."""

    def __init__(self, settings: TrainSettings) -> None:
        self._settings = settings
        self._signs: list[Sign] = [kind(settings) for kind in SIGNS]
        self._first: Metrics = {}
        self._quiet_at = {sign.cause: 0 for sign in self._signs}
        self.sound = {sign.cause: 0 for sign in self._signs}  # as in `Harm`, for every cause
        self.harms: dict[str, Harm] = {}  # those that hold now, by cause, in the order found

    def observe(self, metrics: Metrics) -> None:
        self._first, step = self._first or metrics, metrics["step"]
        for sign in self._signs:
            cause, reading = sign.cause, sign.read(metrics)
            if reading.severity < _QUIET:
                self._quiet_at[cause] = step
                self.sound[cause] = step - 1 - metrics.get("staleness", 0)  # these sampled it
            # A harm that has only dipped under its limit has not gone.
            if reading.severity >= (2 * _QUIET if cause in self.harms else 1):
                since, remedy = self._quiet_at[cause] + 1, self._remedy(cause, metrics)
                self.harms[cause] = Harm(cause, since, self.sound[cause], reading.evidence, remedy)
            else:
                self.harms.pop(cause, None)

    def _remedy(self, cause: str, metrics: Metrics) -> str:
        settings, method = self._settings, self._settings.method
        if cause == "no signal":
            if not method.spec.baseline:
                return NO_REFERENCE
            advice = no_reward_advice(settings, metrics)
            return advice[0].upper() + advice[1:]
        remedies = ["a lower --learning-rate"]
        if cause == "drift":
            held = "a higher --retain-weight" if settings.retention.retain else "--retain FILE"
            remedies.insert(0, held)
        if method.spec.baseline:
            remedies.append("a higher --kl-coef" if method.kl_coef else "--kl-coef 0.05")
        if (
            cause == "collapse"
            and could_mask(settings)
            and (self._first.get("kept_mass") or 1) < 0.9
        ):
            remedies.insert(0, "--sampling-mask")
        if cause == "drift":
            return (
                f"Start again with {', or '.join(remedies)}. If the change is what you want, "
                "raise --max-drift."
            )
        if method.spec.teacher_output != "distribution":
            return f"Start again with {', or '.join(remedies)}."
        whole = ["--sibling-reasoning true"] if method.sibling_reasoning is False else []
        others = [*whole, "another --reference or --teacher-model"]
        return (
            f"{method.method} copies its teacher, and `egrsd audit` shows which one would help. "
            f"Start again with {', or '.join(others + remedies * (cause != 'worse teacher'))}."
        )
