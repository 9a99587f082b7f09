"""Kernel refinement by ADP-β, on a few windows of the data.

Each kind of blur has its own windows and coordinates, and one upper level serves them all.

Over `guided`, x̂ stays near a sharp guide, so the upper level fits the kernel to the picture. To keep it from fitting
anything else, the guide is made for more noise than there is, and only bright entries and their neighbours change.
The kernel is learned in float64, since in float32 conjugate gradients claim successes that are none.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import singledispatch

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.bilevel.adp import AdpProblem, MatrixWhitening
from adpdeblur.bilevel.baselines import DescentSettings, ift, lista
from adpdeblur.bilevel.maid import MaidSettings, maid
from adpdeblur.bilevel.preconditioning import Coordinates, NodeWise, Plain, Restricted, sharpening_directions
from adpdeblur.bilevel.problem import History, Outcome, Stop
from adpdeblur.blind.candidates import KernelError
from adpdeblur.models.crops import Crops
from adpdeblur.observation.box import Box
from adpdeblur.observation.noise import calibrate_noise
from adpdeblur.observation.observation import Noise, Observation, fill_holes
from adpdeblur.observation.saturation import find_clipped_areas
from adpdeblur.observation.windows import choose_textured_windows, spread_windows
from adpdeblur.operators.blur import Blur, Dense, Uniform
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.filters import dilate
from adpdeblur.operators.matrix import Matrix
from adpdeblur.operators.varying import Field
from adpdeblur.progress import Progress, Report
from adpdeblur.regularisers.prior import LowerLevel, Prior
from adpdeblur.restore.model import ForwardModel, Refinement
from adpdeblur.settings import Settings
from adpdeblur.solvers.conjugate_gradients import nonlinear_cg
from adpdeblur.solvers.lower import LowerProblem

# Tuned together, so that the kernel is fitted and nothing else.
_RIM = 2  # pixels by which a refined kernel may outgrow the given one
_SAMPLES_PER_ENTRY = 8  # with fewer, the kernel would fit the noise
_BRIGHT = 0.05  # of the kernel's peak. A round changes only such entries and their neighbours: the rest would fit noise
_GUIDE_NOISE = 2.5  # a guide made for more noise leans less on the kernel's errors, so it shows them better
_WORTH_A_ROUND = 0.01  # the share of the loss that a round must remove for another to follow
_PILOT = 128  # px, the side of a first, quick window
_VOLUME_WINDOW = 24, 48, 48
_LARGEST_VOLUME = 300_000  # samples in that window, with all that the kernel reaches from it
_FIELD_SIDES = 64, 88  # the least and the most of a field's windows
_FIELD_WINDOWS, _COLOUR_FIELD_WINDOWS = 9, 4


def refine_psf(model: ForwardModel, report: Report) -> ForwardModel:
    """The model with its refined blur, and with the noise that this blur leaves."""
    candidate, pyramid = model.candidate, model.pyramid
    if candidate.kind == "none":
        return model
    report(Progress("learning the kernel"))
    upper = UpperLevel(model.prior, History(report), candidate.error)
    small, sensor = pyramid.small, pyramid.small.noise.sensor
    if sensor and upper.mends and upper.adapts:
        # Counted as noise, the kernel's error would hide itself. Refine without it, then see how much is left.
        refinement = _refine(model.first, small.with_noise(Noise(sensor)), upper)
        small = calibrate_noise(small, refinement.blur, None, candidate.error.noise_factor)
    else:
        refinement = _refine(model.first, small, upper)
    pyramid = replace(pyramid, small=small, full=small if pyramid.factor == 1 else pyramid.full)
    return replace(model, pyramid=pyramid, refinement=replace(refinement, history=upper.history))


@dataclass(frozen=True)
class UpperLevel:
    """The upper level as the prior's settings describe it."""

    prior: Prior
    history: History = field(default_factory=History)
    error: KernelError = field(default_factory=KernelError)  # that the blur is expected to have

    @property
    def settings(self) -> Settings:
        return self.prior.settings

    @property
    def adapts(self) -> bool:
        return self.settings.method != "fixed"

    @property
    def mends(self) -> bool:
        """Whether the upper loss has the learned kernel in it, and so can correct the given one."""
        return self.settings.upper_kernel == "learned"

    def with_settings(self, **changes: object) -> "UpperLevel":
        return replace(self, prior=self.prior.with_settings(**changes))

    def problem(self, lower: LowerProblem, given: Tensor, sigma: float) -> AdpProblem:
        """The bilevel problem over this lower one. `given` is the parameter that β holds the blur near."""
        settings = self.settings
        samples = max(int(lower.weights.expand_as(lower.data).count_nonzero()), 1)
        return AdpProblem(
            lower,
            lower.operator.with_parameter(given),
            weight=1 / (samples * sigma**2) if settings.upper_loss == "scaled" else 1.0,
            beta=self.error.beta_factor * self.prior.beta(self.mends) if settings.beta is None else settings.beta,
            learned=self.mends,
            solver=self.prior.solver(),
            max_iterations=settings.max_lower_iterations,
            squared=settings.penalty == "square",
        )

    def descend(self, problem: AdpProblem, x: Tensor) -> Outcome:
        """From the given blur, with the lower level started at x."""
        settings, history = self.settings, self.history
        theta = torch.zeros_like(problem.given.parameter)
        # The solvers measure in root mean square, and the paper in the Euclidean norm, which is √n times as large.
        root = x.numel() ** 0.5 if settings.accuracy_norm == "euclidean" else 1
        accuracy, min_accuracy = settings.accuracy / root, settings.min_accuracy / root
        step = settings.step or (1.0 if settings.whiten else 0.1)
        fixed_effort = DescentSettings(step, settings.max_steps, settings.tolerance, settings.fixed_iterations)
        match settings.method:
            case "maid":
                # A whitened step has the right length already, and a preconditioned solver is as quick as a prediction.
                predicts = not settings.whiten or settings.lower_solver != "cg"
                own = MaidSettings(
                    step=step,
                    accuracy=accuracy,
                    min_accuracy=min_accuracy,
                    max_steps=settings.max_steps,
                    tolerance=settings.tolerance,
                    predicts=predicts,
                    step_up=settings.step_growth,
                )
                return maid(problem, theta, x, own, history)
            case "ift":
                return ift(problem, theta, x, fixed_effort, history)
            case "lista":
                unrolled = replace(problem, solver=self.prior.solver(differentiable=True))
                return lista(unrolled, theta, x, fixed_effort, history)
            case _:  # the blur is kept, and the upper loss only measured
                accuracy = min_accuracy if settings.window == 0 else 1e-4
                point = problem.solve_lower(theta, x, accuracy)
                history.lower_iterations += point.iterations
                history.record(point.loss, accuracy, 0.0, None)
                return Outcome(theta, point.x, Stop.FIXED)


@singledispatch
def _refine(blur: Blur, observation: Observation, upper: UpperLevel) -> Refinement:
    """A blur of a kind that is not registered here is kept."""
    return Refinement(blur)


def core(kernel: Tensor) -> Tensor:
    """True on the bright entries of a kernel (planes, ...) and beside them."""
    bright = kernel.amax(0)
    return dilate((bright > _BRIGHT * bright.max()).float(), [1] * bright.dim()) > 0


def _crop_windows(
    observation: Observation, boxes: list[Box], blur: Blur, upper: UpperLevel
) -> tuple[Tensor, Tensor, Noise]:
    """Values (windows, C, ...) and their weights, in the blur's type, and their noise."""
    values, weights = observation.crops(boxes)
    noise = observation.noise
    if upper.settings.highlights:  # leave out all that a saturated highlight may have lit, unless that is nearly all
        clipped = torch.stack([find_clipped_areas(observation, box).amax(0, keepdim=True) for box in boxes])
        unlit = weights * (1 - dilate(clipped, [size // 2 for size in blur.widest.shape[1:]]))
        weights = unlit if unlit.sum() > 0.2 * weights.sum() else weights * (1 - clipped)
    values, weights = values.to(blur.parameter), weights.to(blur.parameter)
    has_one_plane = len(blur.parameter) == 1 and not upper.settings.per_channel
    if upper.prior.is_unrolled and has_one_plane and values.shape[1] == 3:
        # Luminance holds nearly all the detail, at a third of the cost.
        values = values.mean(1, keepdim=True)
        noise = noise._replace(sigma=noise.sigma / 3**0.5)
    return values, weights, noise


def _guide_noise(noise: Noise, upper: UpperLevel) -> Noise:
    return noise._replace(sigma=noise.sigma * _GUIDE_NOISE) if upper.prior.is_unrolled and upper.mends else noise


@_refine.register
def _refine_kernel(blur: Uniform, observation: Observation, upper: UpperLevel) -> Refinement:
    """Most kernels are right. A pilot run on a small window tells so, and then its result stands.

    It always stands for a kernel that the search has fitted, which more steps would only let drift.
    """
    prior, error = upper.prior, upper.error
    is_short = max(blur.parameter.shape[1:]) <= _PILOT / 5
    has_pilot = prior.is_unrolled and upper.mends and upper.settings.window is None and (is_short or error.is_fitted)
    if has_pilot and min(observation.box.shape) > prior.least_window:
        # With fewer samples, β must hold the kernel more firmly against their noise.
        firmer = replace(error, beta_factor=error.beta_factor * prior.least_window / _PILOT)
        pilot = _refine_on_windows(blur, observation, replace(upper.with_settings(rounds=1), error=firmer), _PILOT)
        if pilot.stop is not Stop.NO_DETAIL and (error.is_fitted or not _has_gained(upper.history, 0)):
            return pilot
        upper.history.entries.clear()
    return _refine_on_windows(blur, observation, upper, prior.least_window)


def _choose_windows(observation: Observation, kernel: Tensor, window: int | None, least: int) -> list[Box]:
    axes = observation.axes
    if window == 0:
        return [observation.box]
    if axes == 1:
        return choose_textured_windows(observation, (window or max(4096, 20 * int(core(kernel).sum())),), 4)
    if axes == 3 and not window:
        return choose_textured_windows(observation, _VOLUME_WINDOW, 1)
    side = window or min(max(least, 5 * max(kernel.shape[1:])), 512)
    return choose_textured_windows(observation, (side,) * axes, 2 if observation.box.size > 16 * side**axes else 1)


def _refine_on_windows(blur: Uniform, observation: Observation, upper: UpperLevel, least_side: int) -> Refinement:
    prior, settings, history = upper.prior.for_refinement(), upper.settings, upper.history
    boxes = _choose_windows(observation, blur.kernel, settings.window, least_side)
    if observation.axes == 3 and settings.window is None:
        if not upper.adapts:
            return Refinement(blur)
        if math.prod(map(operator.add, boxes[0].shape, blur.kernel.shape[1:])) > _LARGEST_VOLUME:
            return Refinement(blur, Stop.TOO_LARGE)

    values, weights, noise = _crop_windows(observation, boxes, blur, upper)
    given = blur.kernel.expand(values.shape[1], *blur.kernel.shape[1:]) if settings.per_channel else blur.kernel
    if upper.mends and upper.adapts and settings.constrain:
        given = functional.pad(given, [_RIM] * 2 * observation.axes)
    seen = values[weights.expand_as(values) > 0]
    entries = int(core(given).sum()) if observation.axes != 2 else given.numel()
    is_starved = len(seen) < _SAMPLES_PER_ENTRY * entries or float(seen.std()) < noise.sigma
    if is_starved and upper.adapts and settings.window != 0:
        kept = _refine_on_windows(blur, observation, upper.with_settings(method="fixed"), least_side)
        return replace(kept, stop=Stop.NO_DETAIL)

    def run_round(current: Blur) -> Refinement:
        level = prior.lower_level(
            prior.prepare(values, weights, current, _guide_noise(noise, upper), observation.curve)
        )
        if settings.whiten and not prior.is_unrolled:  # the start must be sharp enough to whiten by
            warm = nonlinear_cg(level.problem, level.x, 0.0, 12)
            history.lower_iterations += warm.iterations
            level = replace(level, x=warm.x)
        problem = kernel_problem(level, given, noise.sigma, upper)
        outcome = upper.descend(problem, level.x)
        picture = level.crops.picture(outcome.x)[0] if settings.window == 0 and not prior.is_unrolled else None
        return Refinement(Uniform(problem.parameter(outcome.theta)), outcome.stop, outcome.proved, picture)

    rounds = settings.rounds if prior.is_unrolled and upper.mends else 1
    return _run_rounds(run_round, Uniform(given), rounds, history)


def kernel_problem(level: LowerLevel, given: Tensor, sigma: float, upper: UpperLevel) -> AdpProblem:
    """If constrained, in coordinates that keep the kernel's sum at 1, and that cannot merely sharpen it."""
    problem = upper.problem(level.problem, given, sigma)
    whitens = upper.settings.whiten and upper.adapts
    if not upper.settings.constrain:
        return replace(problem, coordinates=problem.whitening(level.x) if whitens else Plain())
    current = level.problem.operator.parameter
    # No window tells of a 3D kernel's faint, wide hourglass.
    support = core(current) if upper.mends or current.dim() == 4 else None
    held = [torch.ones_like(given)]
    if upper.mends:
        held += sharpening_directions(current, sigma)
    coordinates = problem.whitening(level.x, support) if whitens else Plain()
    return replace(problem, coordinates=Restricted(coordinates, held))


def _has_gained(history: History, since: int) -> bool:
    return history.loss(-1) < (1 - _WORTH_A_ROUND) * history.loss(since)


def _run_rounds(run_round: Callable[[Blur], Refinement], given: Blur, rounds: int, history: History) -> Refinement:
    """Makes the guide again from the refined kernel, for as long as that clearly lowers the loss."""
    best, done = run_round(given), 1
    for _ in range(rounds - 1):
        if not _has_gained(history, done - 1):
            break
        done = len(history.entries)
        again = run_round(best.blur)
        if len(history.entries) == done or history.loss(done) >= history.loss(done - 1):
            del history.entries[done:]  # the kernel has begun to drift
            break
        best = replace(again, certified=best.certified and again.certified)
    return best


@_refine.register
def _refine_field(blur: Field, observation: Observation, upper: UpperLevel) -> Refinement:
    """H¹ acts within each kernel and between neighbours."""
    prior, settings, whole = upper.prior.for_refinement(), upper.settings, observation.box
    if not upper.adapts:
        return Refinement(blur)
    if (
        prior.photon_limited and settings.window is None
    ):  # that lower level takes hundreds of iterations in every window
        return Refinement(blur, Stop.TOO_LARGE)
    given = blur.parameter
    if settings.per_channel:
        given = given.expand(observation.channels, *given.shape[1:])
    side = settings.window or min(max(3 * max(given.shape[-2:]), _FIELD_SIDES[0]), _FIELD_SIDES[1])
    count = _FIELD_WINDOWS if len(given) == 1 else _COLOUR_FIELD_WINDOWS
    is_small = settings.window == 0 or whole.size < count * side**2
    boxes = [whole] if is_small else spread_windows(whole, (side, side), count)
    values, weights, noise = _crop_windows(observation, boxes, blur, upper)
    origins = [box.start for box in boxes]
    crops = prior.prepare(
        values, weights, blur.with_parameter(given), _guide_noise(noise, upper), observation.curve, origins=origins
    )
    level = prior.lower_level(crops)

    problem = upper.problem(level.problem, given, noise.sigma)
    nodes = given.flatten(0, 2)
    supports = torch.stack([core(node[None]) for node in nodes])
    within: Coordinates = Plain()
    if settings.whiten:
        even = replace(level.problem, operator=Convolution(blur.grey().kernel, crops.frame.grid))
        within = replace(problem, first=even).whitening(level.x, supports.any(0))
    # The sum stays 1, and the centroid in its place, or the picture would bend.
    rows, columns = torch.meshgrid(*(torch.arange(size).to(given) for size in nodes.shape[1:]), indexing="ij")
    held = [each.expand_as(nodes) for each in (torch.ones_like(rows), rows, columns)]
    if upper.mends:
        held += sharpening_directions(nodes, noise.sigma)
    # The same change at every node costs what it would cost one kernel.
    beta = problem.beta / given.shape[1:3].numel()
    problem = replace(problem, beta=beta, coordinates=NodeWise(within, supports, held))
    outcome = upper.descend(problem, level.x)
    return Refinement(blur.with_parameter(problem.parameter(outcome.theta)), outcome.stop, outcome.proved)


@_refine.register
def _refine_matrix(blur: Dense, observation: Observation, upper: UpperLevel) -> Refinement:
    """B is unconstrained: unlike a kernel, it may change its sums."""
    matrix, sigma, beta = blur.parameter, observation.noise.sigma, upper.settings.beta
    values, weights = (part.to(matrix) for part in observation.crops([observation.box]))
    frame = Frame.whole(observation.box.shape)
    level = upper.prior.lower_level(
        Crops(fill_holes(values, weights), weights, Matrix(matrix), frame, blur.kernel, sigma)
    )
    upper = upper.with_settings(window=0, beta=upper.prior.beta(learned=False) if beta is None else beta)
    problem = upper.problem(level.problem, matrix, sigma)
    if upper.settings.whiten and upper.adapts:
        problem = replace(problem, coordinates=MatrixWhitening(problem, level.x))
    outcome = upper.descend(problem, level.x)
    return Refinement(Dense(problem.parameter(outcome.theta)), outcome.stop, outcome.proved, outcome.x[0])
