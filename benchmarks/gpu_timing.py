"""Times on one device, printed as JSON: ``python gpu_timing.py DEVICE [small]``."""

import importlib.util
import json
import sys
import time

import torch

import torchvex as vx

MODELS = [
    "dmttv",
    "nonstandard",
    "hybrid",
    "pq-laplace",
    "kirchhoff",
    "vexnet-small",
    "vexnet2",
    "vexnet2-color",
]
FITS = {"dmttv": 6, "vexnet2": 8}  # the batch sizes of their configs
SIGMA = 0.1


class Clock:
    def __init__(self, device, small):
        self.device, self.small = torch.device(device), small

    def images(self, *shape):
        """Noise on a flat image. A small run only shows that the script works."""
        shape = (1, shape[1], *[12] * (len(shape) - 2)) if self.small else shape
        return 0.5 + SIGMA * torch.randn(shape, device=self.device)

    def wait(self):
        if self.device.type == "cuda":
            torch.cuda.synchronize()

    def milliseconds(self, function, *arguments):
        """The mean over about half a second, after the first calls have compiled."""
        function(*arguments)
        self.wait()
        start, calls = time.perf_counter(), 0
        while not calls or (time.perf_counter() - start < 0.5 and not self.small):
            function(*arguments)
            self.wait()
            calls += 1
        return (time.perf_counter() - start) / calls * 1e3

    @torch.no_grad()
    def inference(self, model, channels=1):
        batch, one = self.images(32, channels, 512, 512), self.images(1, channels, 321, 481)
        found = {"batch": self.milliseconds(model, batch, SIGMA), "one": self.milliseconds(model, one, SIGMA)}
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats()
            before = torch.cuda.memory_allocated()
            model(batch, SIGMA)
            found["bytes"] = (torch.cuda.max_memory_allocated() - before) / batch[:, 0].numel()
        return found

    def training_step(self, model):
        x = self.images(32, 1, 128, 128)
        return self.milliseconds(lambda: model(x, SIGMA).square().mean().backward())

    def fit(self, name):
        """Milliseconds a step of the trainer, which is how `torchvex fit` spends its time."""
        import lightning

        from torchvex.training import Denoiser, Images

        clock, warm, steps = self, *((1, 2) if self.small else (30, 80))

        class Stopwatch(lightning.Callback):
            def on_train_batch_end(self, trainer, *_):
                if trainer.global_step in (warm, steps):
                    clock.wait()
                    times.append(time.perf_counter())

        times, quiet = [], {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(
            accelerator=self.device.type,
            devices=1,
            max_steps=steps,
            gradient_clip_val=1.0,
            limit_val_batches=0,
            callbacks=[Stopwatch()],
            enable_model_summary=False,
            **quiet,
        )
        trainer.fit(Denoiser(name), Images(generated=4, crop=(64, 64), batch_size=FITS[name]))
        return (times[1] - times[0]) / (steps - warm) * 1e3


def measure(clock):
    def fitted(name):
        return vx.create_model(name, pretrained=True).to(clock.device)

    found = {name: clock.inference(fitted(name), 3 if "color" in name else 1) for name in MODELS}
    with torch.no_grad():
        found["dmttv-3d"] = {
            "batch": clock.milliseconds(fitted("dmttv-3d"), clock.images(1, 1, 128, 256, 256), SIGMA)
        }
        cube, batch = clock.images(1, 100, 512, 512), clock.images(32, 1, 128, 128)
        found["Subspace"] = {"batch": clock.milliseconds(vx.Subspace(fitted("vexnet2"), rank=8), cube, SIGMA)}
        deblurring = vx.Minimizer(fitted("dmttv"), vx.Blur.gaussian(1.5), weight=3.0).to(clock.device)
        found["minimize"] = {"batch": clock.milliseconds(deblurring, batch, SIGMA)}
    for name in FITS:
        found[name]["step"] = clock.training_step(fitted(name))
        if importlib.util.find_spec("lightning"):
            found[name]["fit"] = clock.fit(name)
    return found


if __name__ == "__main__":
    print(json.dumps(measure(Clock(sys.argv[1], "small" in sys.argv))))
