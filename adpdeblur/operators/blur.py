"""The blur of a whole signal, picture or volume, as every step of the pipeline sees it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.kernels.resampling import resampling_matrix
from adpdeblur.operators.base import Operator
from adpdeblur.operators.convolution import Convolution, Frame, ReplicatedConvolution
from adpdeblur.operators.matrix import Matrix

Place = Sequence[float]


@dataclass(frozen=True, eq=False)
class Blur(ABC):
    """A blur apart from any grid, which gives the `Operator` for each batch of crops. A kernel is (1 or C, ...)."""

    parameter: Tensor  # b: one plane, or one for each channel

    is_layered: ClassVar[bool] = False  # too rough to tell a tone curve or the light beyond white by

    @abstractmethod
    def operator(self, frame: Frame, origins: Sequence[Place] | None = None, opponent: bool = False) -> Operator:
        """On the frame's grid, for crops that start at these places; by default one, at the corner."""

    @property
    @abstractmethod
    def kernel(self) -> Tensor:
        """The one kernel that stands for it."""

    def kernel_at(self, place: Place) -> Tensor:
        """The kernel that acts at this place in the picture."""
        return self.kernel

    @property
    def kernels(self) -> Tensor:
        """(n, 1 or C, ...): a fair sample of those that act somewhere."""
        return self.kernel[None]

    @property
    def narrowest(self) -> Tensor:
        return self.kernel

    @property
    def widest(self) -> Tensor:
        return self.kernel

    @property
    def reported(self) -> Tensor:
        """What a result holds as its kernel."""
        return self.kernel

    @property
    def takes_opponent_colours(self) -> bool:
        """A change of colours commutes with the blur if all channels share it."""
        return len(self.parameter) == 1

    def relative_to(self, origin: Place) -> Self:
        """For a crop that starts there."""
        return self

    def with_parameter(self, parameter: Tensor) -> Self:
        return replace(self, parameter=parameter)

    def to(self, *like: Any) -> Self:
        return self.with_parameter(self.parameter.to(*like))

    def grey(self) -> Self:
        """With one plane for all channels."""
        return self.with_parameter(self.parameter.mean(0, keepdim=True))

    def downsample(self, factor: int) -> Self:
        """For a picture whose pixels are the means of square blocks."""
        return self if factor == 1 else self.with_parameter(downsample_kernel(self.parameter, factor))


def downsample_kernel(kernel: Tensor, factor: int) -> Tensor:
    """Kernels (..., h, w) as they act on a picture that is `factor` times smaller."""
    maps = (
        resampling_matrix(size, 2 * (size // 2 // factor) + 5, 1 / factor, cubic=True) for size in kernel.shape[-2:]
    )
    rows, columns = (torch.from_numpy(each).to(kernel) for each in maps)
    return rows @ kernel @ columns.T


class Uniform(Blur):
    """One kernel everywhere: shift-invariant blur, along one, two or three axes."""

    def operator(self, frame: Frame, origins: Sequence[Place] | None = None, opponent: bool = False) -> Convolution:
        return Convolution(self.parameter, frame.grid)

    @property
    def kernel(self) -> Tensor:
        return self.parameter


class _Replicated(Uniform):
    """It needs no margins, so its frame is the picture itself."""

    def operator(self, frame: Frame, origins: Sequence[Place] | None = None, opponent: bool = False) -> Convolution:
        return ReplicatedConvolution(self.parameter, frame.grid)


def replicate_borders(blur: Blur) -> Blur:
    """The same kernel, on a picture whose outermost samples are repeated beyond its borders."""
    if not isinstance(blur, Uniform):
        raise InputError("--borders replicate needs one kernel for the whole picture: leave it out.")
    return _Replicated(blur.parameter)


class Dense(Blur):
    """A signal's whole matrix (1, N, N). It needs no margins, so its frame is the signal itself."""

    def operator(self, frame: Frame, origins: Sequence[Place] | None = None, opponent: bool = False) -> Matrix:
        return Matrix(self.parameter)

    @property
    def kernel(self) -> Tensor:
        return self.parameter[:, :, self.parameter.shape[2] // 2]

    @property
    def reported(self) -> Tensor:
        return self.parameter
