"""Any model as a torchvision transform."""

from typing import Any

from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchvex.api.arrays import denoise
from torchvex.models.storage import resolve


class Denoise(v2.Transform):
    """A torchvision v2 transform. It denoises images and videos; masks, boxes and labels pass through.

    Args:
        model: A name, a saved file or a module; None picks one for each image.
        sigma: The noise level in the image's own units; None estimates it.
        **options: Other keywords of `denoise`.

    Example:
        >>> vx.Denoise("dmttv", sigma=0.1)(torch.rand(3, 16, 16)).shape
        torch.Size([3, 16, 16])
    """

    def __init__(
        self, model: str | nn.Module | None = None, sigma: float | None = None, **options: Any
    ) -> None:
        super().__init__()
        self.model = resolve(model) if isinstance(model, str) else model
        self.sigma = sigma
        self.options = options

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if not isinstance(inpt, Tensor):  # a PIL image
            denoised = self._denoise(v2.functional.pil_to_tensor(inpt))
            return v2.functional.to_pil_image(denoised, inpt.mode)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._denoise(inpt.as_subclass(Tensor)), like=inpt)
        if isinstance(inpt, tv_tensors.TVTensor):
            return inpt
        return self._denoise(inpt)

    def _denoise(self, images: Tensor) -> Tensor:
        """Denoise images ``(..., C, H, W)``, or one plane."""
        image_shape = (1, *images.shape)[-3:]
        batch = images.reshape(-1, *image_shape)
        out = denoise(batch, self.sigma, self.model, batch_axis=0, channel_axis=1, **self.options)
        return out.view(images.shape)
