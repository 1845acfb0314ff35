"""The one Lightning module: denoising regression for any network, with an exponential moving average."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.optim.swa_utils import get_ema_multi_avg_fn

from dqmc.devices import Compiled, is_launch_bound, lay_out_for, upload, with_weights
from dqmc.errors import DqmcError
from dqmc.samplers.points import Purpose, integer_seed
from dqmc.training.batches import Batch
from dqmc.training.checkpoint import checkpoint_content
from dqmc.training.recipe import Optimization, Recipe, fast_forward
from dqmc.training.specs import ModelSpec, build
from dqmc.transport.solvers import input_and_target

# Callbacks may monitor a loss by our name, or by those that Lightning's manual and its Hydra template use.
VALIDATION_METRICS = ("validation_loss", "val_loss", "val/loss")
TRAINING_METRICS = ("train_loss", "train/loss")


class DiffusionModule(LightningModule):
    """`scheduler_period` counts optimizer steps. Only if `is_monitored` is each step's loss handed to callbacks."""

    def __init__(
        self,
        spec: ModelSpec,
        recipe: Recipe,
        total_steps: int,
        seed: int,
        origin: dict[str, Any],
        *,
        optimization: Optimization | None = None,
        scheduler_period: int = 1,
        initial_weights: dict[str, Tensor] | None = None,
        is_monitored: bool = False,
        is_compiled: bool = False,
    ) -> None:
        super().__init__()
        self.spec, self.recipe, self.total_steps, self.origin = spec, recipe, total_steps, origin
        self.optimization = optimization or Optimization()
        self.scheduler_period, self.is_monitored, self.is_compiled = scheduler_period, is_monitored, is_compiled
        self.schedule = build(spec.schedule, trust=True)
        torch.default_generator.manual_seed(integer_seed(seed, Purpose.INITIALIZATION))
        self.network = spec.build_network(trust=True).float()
        if initial_weights is not None:
            self.network.load_state_dict(initial_weights)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        self._train_call: Callable[..., Tensor] = with_weights
        self._validation_call: Callable[..., Tensor] = with_weights
        self.validation_loss: float | None = None
        self._validation_losses: list[Tensor] = []

    def loss(self, network: Callable[..., Tensor], batch: Batch) -> Tensor:
        t = self.schedule.training_times(torch.from_numpy(batch.u))
        shape = (-1, *[1] * (batch.clean.ndim - 1))
        t, alpha, sigma = upload(torch.stack([t, *self.schedule.scales(t)]), batch.clean.device, batch.clean.dtype)
        alpha, sigma = alpha.view(shape), sigma.view(shape)
        output = network(alpha * batch.clean + sigma * batch.noise, t, *batch.condition).float()
        predicted, target = input_and_target(self.spec.prediction, output, batch.clean, batch.noise, alpha, sigma)
        losses = (predicted - target).abs() if self.recipe.loss == "l1" else (predicted - target).square()
        return (
            losses.mean()
            if batch.is_known is None
            else (losses * batch.is_known).sum() / batch.is_known.sum().clamp(min=1)
        )

    def setup(self, stage: str) -> None:
        device = self.trainer.strategy.root_device
        for network in (self.network, self.average):
            lay_out_for(network, device, self.is_compiled)
        if self.is_compiled:
            # A graph's replay overwrites its gradients, so they can be neither accumulated nor shared among ranks.
            is_alone = self.recipe.accumulate == self.trainer.world_size == 1
            graphs = device.type == "cuda" and is_launch_bound(self.network) and is_alone
            self._train_call, self._validation_call = Compiled(with_weights, graphs), Compiled(with_weights)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        # Dropout draws from the global generators, so those too must follow the step and the rank.
        torch.default_generator.manual_seed(batch.seed)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(batch.seed)
        loss = self.loss(partial(self._train_call, self.network, {}), batch)
        if self.is_monitored:
            self.log_dict(dict.fromkeys(TRAINING_METRICS, loss), logger=False, batch_size=len(batch.clean))
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._validation_losses.append(self.loss(partial(self._validation_call, self.average, {}), batch))

    def on_validation_epoch_end(self) -> None:
        loss = float(self.trainer.strategy.reduce(torch.stack(self._validation_losses).mean(), reduce_op="mean"))
        self._validation_losses.clear()
        if not math.isfinite(loss):
            raise DqmcError(
                f"Training diverged by step {self.global_step}: the validation loss is {loss}. Lower "
                "training.learning_rate or set training.clip_norm."
            )
        self.validation_loss = loss
        self.log_dict(dict.fromkeys(VALIDATION_METRICS, loss), logger=False)
        # Lightning would take this step after the checkpoint is written, and a resumed training would miss it.
        if isinstance(scheduler := self.lr_schedulers(), ReduceLROnPlateau):
            scheduler.step(loss)

    def configure_optimizers(self) -> Any:
        optimizer = self.optimization.make_optimizer(self.network.parameters(), self.recipe.learning_rate)
        if not self.optimization.lr_scheduler:
            return optimizer
        scheduler = self.optimization.make_scheduler(optimizer, self.total_steps, self.scheduler_period)
        # Lightning counts partial batches, and the whole training is one of its epochs.
        timing = {"interval": "step", "frequency": self.scheduler_period * self.recipe.accumulate}
        if isinstance(scheduler, ReduceLROnPlateau):
            timing = {"interval": "epoch", "monitor": VALIDATION_METRICS[0], "strict": False}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **timing}}

    def on_train_start(self) -> None:
        optimizer = self.trainer.optimizers[0]
        self._set_rate(optimizer, self.global_step)
        # A resumed state may be of another memory layout than its weights, which the fast optimizers do not take.
        for weight, state in optimizer.state.items():
            for name, value in state.items():
                if isinstance(value, Tensor) and value.shape == weight.shape and value.stride() != weight.stride():
                    state[name] = torch.empty_like(weight, dtype=value.dtype).copy_(value)

    def _set_rate(self, optimizer: Any, step: int) -> None:
        if not self.optimization.lr_scheduler:
            for group in optimizer.param_groups:
                group["lr"] = self.recipe.rate_at(step, self.total_steps)

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        step = self.global_step
        optimizer.step(closure=optimizer_closure)
        self._set_rate(optimizer, step + 1)
        # The decay warms up, so that a short run's average does not remember the initial weights.
        decay = min(self.recipe.ema, (1 + step) / (10 + step))
        with torch.no_grad():
            get_ema_multi_avg_fn(decay)([*self.average.parameters()], [*self.network.parameters()], step)
            for averaged, current in zip(self.average.buffers(), self.network.buffers(), strict=True):
                averaged.copy_(current)

    def model_content(self) -> dict[str, Any]:
        origin = self.origin | {"step": self.global_step, "validation_loss": self.validation_loss}
        return checkpoint_content(self.spec, self.average.state_dict(), origin)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.model_content(), total_steps=self.total_steps)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A training that is made longer goes on at the rate that one of the new length has at this step."""
        _reopen_the_epoch(checkpoint, self.recipe.validate_every)
        if not self.optimization.lr_scheduler or checkpoint["total_steps"] == self.total_steps:
            return
        fresh = self.configure_optimizers()
        scheduler = fresh["lr_scheduler"]["scheduler"]
        if not isinstance(scheduler, ReduceLROnPlateau):
            fast_forward(scheduler, checkpoint["global_step"] // self.scheduler_period)
            checkpoint["lr_schedulers"] = [scheduler.state_dict()]
            checkpoint["optimizer_states"][0]["param_groups"] = fresh["optimizer"].state_dict()["param_groups"]


def _reopen_the_epoch(checkpoint: dict[str, Any], validate_every: int) -> None:
    """The whole training is one of Lightning's epochs, which a longer training must not take as over."""
    loop = checkpoint["loops"]["fit_loop"]
    batches = loop["epoch_loop.batch_progress"]
    batches["is_last_batch"] = False
    # After a last validation between two regular ones, Lightning's count of steps for loggers would stay one short.
    if batches["total"]["completed"] == batches["total"]["processed"] and checkpoint["global_step"] % validate_every:
        loop["epoch_loop.state_dict"]["_batches_that_stepped"] = checkpoint["global_step"]
