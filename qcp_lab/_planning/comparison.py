"""What a calibration found, beside what the config believed and what the calibration before it found."""

from .calibration import Calibration, Compared, coherence
from .precision import prediction_errors
from .setup import Setup, make_setup


def comparison(now: Setup, previous: Calibration | None) -> list[Compared]:
    """`now` has the new calibration."""
    config, found = now.config, now.calibration
    assert found is not None
    names = [name for name in found.errors if not name.startswith("retardance")]
    retardances = now.model.retardance_error_deg.keys() | (previous.bench.retardance_error_deg if previous else {})
    names += [f"retardance_error_deg.{name}" for name in now.actuators if name in retardances]

    def values(setup: Setup) -> dict[str, float]:
        model = setup.model
        success, wrong = setup.plan().rates()
        parameters = {name: model.value(name) for name in names}
        if model.optics.arm:
            parameters["visibility"] = coherence(model)
        return parameters | {"success": success, "wrong_rate": wrong}

    believed, before = values(make_setup(config, None)), {}
    if previous and previous.wiring.get("layout") == config.bench.layout:
        # As it was found then, whatever the config has changed since.
        before = values(make_setup(config, previous.model_copy(update={"believed": found.believed})))
    plan = now.plan()
    success_error, wrong_error = prediction_errors(plan, plan.prior)
    errors = found.errors | {"success": success_error, "wrong_rate": wrong_error}
    return [
        Compared(quantity=name, believed=believed[name], previous=before.get(name), found=value, error=errors.get(name))
        for name, value in values(now).items()
    ]
