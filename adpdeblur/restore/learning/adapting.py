"""The adapt step. Each kind of blur has its own windows and coordinates, and one upper level serves all."""

from collections.abc import Callable

from adpdeblur.bilevel.outcome import History
from adpdeblur.estimate.observation import Noise, Observation
from adpdeblur.operators.blur import Blur, Dense, Uniform
from adpdeblur.operators.field import Field
from adpdeblur.operators.layers import Layers
from adpdeblur.progress import Progress
from adpdeblur.restore.learning.field import adapted_field
from adpdeblur.restore.learning.kernel import adapted_kernel
from adpdeblur.restore.learning.layers import adapted_layers
from adpdeblur.restore.learning.matrix import adapted_matrix
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.observing import with_noise
from adpdeblur.restore.priors.base import Prior

_ADAPTED: dict[type[Blur], Callable[..., Learned]] = {
    Uniform: adapted_kernel,
    Field: adapted_field,
    Layers: adapted_layers,
    Dense: adapted_matrix,
}


def adapt(
    observation: Observation, blur: Blur, prior: Prior, plan: Learning, history: History
) -> tuple[Observation, Learned]:
    """The learned blur, and the observation with the noise that it leaves. `blur` is float64, as the ψ test needs."""
    history.report(Progress("learning the kernel"))
    adapted, sensor = _ADAPTED[type(blur)], observation.noise.sensor
    if not (sensor and plan.mends and plan.adapts):
        return observation, adapted(blur, observation, prior, plan, history)
    # Counted as noise, the kernel's error would hide itself. Learn without it, then see how much is left.
    learned = adapted(blur, observation.with_noise(Noise(sensor)), prior, plan, history)
    return with_noise(observation, learned.blur, None, plan.noise_factor), learned
