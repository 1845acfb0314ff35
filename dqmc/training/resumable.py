"""The module and the data module of `dqmc-train`, whose every step is a function of the seed and the step's number."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader

from dqmc.devices import Compiled, can_queue_copies, is_launch_bound, lay_out_for, with_weights
from dqmc.errors import DqmcError
from dqmc.samplers.points import Purpose, integer_seed
from dqmc.training.batches import Batch, ResumedOrder, TrainingBatches, TrainingData, ValidationBatches, as_it_is
from dqmc.training.checkpoint import Checkpoint, checkpoint_content
from dqmc.training.hardware import Hardware, outlast_preemption
from dqmc.training.module import TRAINING_METRICS, VALIDATION_METRICS, DiffusionModule
from dqmc.training.recipe import Optimization, Recipe, fast_forward
from dqmc.training.specs import OWN_CLASSES, ModelSpec


class RecipeModule(DiffusionModule):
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
        torch.default_generator.manual_seed(integer_seed(seed, Purpose.INITIALIZATION))
        network = spec.build_network(trust=True).float()
        if initial_weights is not None:
            network.load_state_dict(initial_weights)
        options = {name: getattr(recipe, name) for name in ("label_dropout", "loss", "ema", "learning_rate")}
        super().__init__(network, spec.build_objective(trust=True), **options)
        self.spec, self.recipe, self.total_steps, self.origin = spec, recipe, total_steps, origin
        self.optimization = optimization or Optimization()
        self.scheduler_period, self.is_monitored, self.is_compiled = scheduler_period, is_monitored, is_compiled
        self._train_call: Callable[..., Tensor] = with_weights
        self._validation_call: Callable[..., Tensor] = with_weights
        self.validation_loss: float | None = None
        self._validation_losses: list[Tensor] = []
        self._validated: list[float] | None = None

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
        loss = self.loss(partial(self._train_call, self.network, {}), self.with_dropped_labels(batch))
        if self.is_monitored:
            self.log_dict(dict.fromkeys(TRAINING_METRICS, loss), logger=False, batch_size=len(batch.clean))
        return loss

    def on_validation_batch_start(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        may_differ = self.is_monitored or self.known_spec.network["_target_"] not in OWN_CLASSES
        if batch_idx == 0 and may_differ:
            self._validated = self.known_spec.probe(self.average)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._validation_losses.append(self.loss(partial(self._validation_call, self.average, {}), batch))

    def check_rebuilding(self) -> None:
        """What is about to be saved must give the function that was just validated."""
        if self._validated is not None:
            weights = {name: weight.cpu() for name, weight in self.average.state_dict().items()}
            self.known_spec.with_weights(weights, {"probe": self._validated}, trust=True, device=self.device)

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

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """Lightning refuses to clip for a fused optimizer in any mixed precision, though only float16 is scaled."""
        precision = self.trainer.precision_plugin
        if gradient_clip_val and self.trainer.precision == "bf16-mixed" and gradient_clip_algorithm != "value":
            precision.clip_grad_by_norm(optimizer, gradient_clip_val)
        else:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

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
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        self._set_rate(optimizer, step + 1)

    def model_content(self) -> Checkpoint:
        origin = self.origin | {"step": self.global_step, "validation_loss": self.validation_loss}
        origin |= self.known_spec.objective_record(self.objective)
        return checkpoint_content(self.known_spec, self.average.state_dict(), origin)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["total_steps"] = self.total_steps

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


class RecipeData(LightningDataModule):
    """This rank's batches for some `steps` of a training."""

    def __init__(
        self, module: RecipeModule, data: TrainingData, hardware: Hardware, seed: int, rank: int, steps: range
    ) -> None:
        super().__init__()
        recipe, spec = module.recipe, module.known_spec
        size = recipe.partial_batch(hardware.ranks)
        values = 2 * math.prod(spec.shape) + math.prod(
            spec.condition_shape or [0]
        )  # a sample, its noise, its condition
        workers = hardware.loading_workers(
            size * values * torch.float32.itemsize, getattr(data.train, "is_slow", False)
        )
        self.options: dict[str, Any] = {"batch_size": None, "collate_fn": as_it_is, "num_workers": workers}
        self.options["pin_memory"] = can_queue_copies(hardware.device())  # Lightning's copies then join the queue
        if workers:
            self.options |= {"worker_init_fn": outlast_preemption, "persistent_workers": True}
        self.order = ResumedOrder(steps.start * recipe.accumulate, steps.stop * recipe.accumulate)
        self.training = TrainingBatches(data, size, seed, rank, hardware.ranks)
        self.validation = ValidationBatches(data, recipe.validation_examples, size, rank, hardware.ranks)

    def train_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.training, sampler=self.order, **self.options)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.validation, **self.options)
