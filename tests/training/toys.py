"""Small parts that make a training run take a moment."""

import multiprocessing
import os
import signal

import torch
from lightning.pytorch import Callback, Trainer
from torch import nn

from torchsplit.imaging import write_image
from torchsplit.training import fit


class Smoother(nn.Module):
    """A user's own restorer, which takes no operator."""

    channels = 1

    def __init__(self, width: int = 4):
        super().__init__()
        self.first = nn.Conv2d(1, width, 3, padding=1)
        self.second = nn.Conv2d(width, 1, 3, padding=1)

    def forward(self, y, sigma):
        return y + sigma.view(-1, 1, 1, 1) * self.second(self.first(y - 0.5).tanh())


class Kill(Callback):
    def __init__(self, step: int):
        self.step = step

    def on_train_batch_end(self, trainer, *args):
        if trainer.global_step == self.step:
            os.kill(os.getpid(), signal.SIGKILL)


def trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    checkpointing = any(type(callback).__name__ == "Checkpoints" for callback in callbacks)
    return Trainer(accelerator="cpu", callbacks=list(callbacks), enable_checkpointing=checkpointing, **quiet | options)


def write_images(folder, count=3, size=40):
    generator = torch.Generator().manual_seed(0)
    for n in range(count):
        coarse = torch.rand(1, 3, 4, 4, generator=generator)
        write_image(folder / f"{n}.png", nn.functional.interpolate(coarse, size, mode="bilinear")[0])
    return folder


def fit_on_one_thread(arguments):
    """As in the test's own process: another count of threads adds in another order, and rounds differently."""
    torch.set_num_threads(1)
    return fit(arguments)


def run_processes(target, *argument_lists):
    """The exit codes of one process for each list of arguments. A fork server imports Lightning only once."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchsplit.training.command"])
    processes = [context.Process(target=target, args=arguments) for arguments in argument_lists]
    try:
        for process in processes:
            process.start()
        for process in processes:
            process.join(600)
        return [process.exitcode for process in processes]
    finally:
        for process in processes:
            if process.is_alive():
                process.kill()
