"""The Lightning module: any network under any objective, with an exponential moving average."""

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelPruning, StochasticWeightAveraging, WeightAveraging
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim.swa_utils import get_ema_multi_avg_fn

from dqmc.devices import CPU, copy_of, first_weight, upload
from dqmc.errors import DqmcError, check_choice, check_integer, check_positive, check_share
from dqmc.files import StrPath
from dqmc.networks.unet import as_network
from dqmc.samplers.points import Purpose, torch_generator
from dqmc.training.batches import Batch, are_labels, as_one_hot, distinct_names, noised, split_batch
from dqmc.training.checkpoint import Checkpoint, TrainedTransport, checkpoint_content, read_checkpoint, transport_of
from dqmc.training.specs import ModelSpec, build, describe, describe_network
from dqmc.transport import ContinuousVP, Euler, Objective, Solver
from dqmc.transport.flow import Coordinates
from dqmc.transport.objectives import as_objective

# Callbacks may monitor a loss by our name, or by those that Lightning's manual and its Hydra template use.
VALIDATION_METRICS = ("validation_loss", "val_loss", "val/loss")
TRAINING_METRICS = ("train_loss", "train/loss")
SPOILERS: dict[Any, str] = {
    WeightAveraging
    | StochasticWeightAveraging: "would replace the moving average that is validated and saved. Set its ema",
    ModelPruning: "renames the weights, so the checkpoint would not load. Prune the network as you build it",
}
OPTIONS = ("label_dropout", "loss_name", "ema", "learning_rate")


def check_callback(callback: Any, name: str, spoilers: dict[Any, str] = SPOILERS) -> None:
    for kind, reason in spoilers.items():
        if isinstance(callback, kind):
            raise DqmcError(f"{name} is a {type(callback).__name__}, which {reason} instead.")


class DiffusionModule(LightningModule):
    """Trains `network` on batches of x, or of (x, condition). Give x a size near 1, as for images in [-1, 1].

    It has the trained `network`, and its moving `average`, which is validated and sampled from. Its checkpoints are
    also dqmc's, for `dqmc.load`.

    Args:
        network: Called as `network(x, t)` or `network(x, t, condition)`; or a diffusers `UNet2DModel`.
        objective: "diffusion", "flow", "edm", or an `Objective`.
        classes: Their names or their number. Whole-number labels then reach the network as one-hot vectors. The number
            is known for dqmc's networks and for diffusers'. False leaves out a batch's labels.
        label_dropout: The share of those vectors that training sets to zero, as guidance needs.
        loss: "l2" or "l1".
        ema: The average's decay; 0 turns it off.
        learning_rate: Adam's. For another optimizer, override `configure_optimizers`.

    Examples:
        >>> import lightning
        >>> module = dqmc.training.DiffusionModule(dqmc.networks.MLP([2], width=16), objective="flow")
        >>> quiet = {"logger": False, "enable_checkpointing": False, "barebones": True}
        >>> lightning.Trainer(max_epochs=1, **quiet).fit(module, torch.utils.data.DataLoader(torch.randn(64, 2), 16))
        >>> module.transport(solver="heun", steps=4)(dqmc.randn(8, 2)).shape
        torch.Size([8, 2])
    """

    def __init__(
        self,
        network: nn.Module,
        objective: str | Objective = "diffusion",
        *,
        classes: Sequence[str] | int | None = None,
        label_dropout: float = 0.1,
        loss: str = "l2",
        ema: float = 0.999,
        learning_rate: float = 1e-3,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module) or any(map(is_lazy, [*network.parameters(), *network.buffers()])):
            raise DqmcError("The network must be an nn.Module. If it has lazy layers, call it once first.")
        if hasattr(network, "_orig_mod"):
            raise DqmcError(
                "torch.compile renames the weights. Give the network itself, and call module.network.compile()."
            )
        check_choice("loss", loss, ("l1", "l2"))
        check_share("label_dropout", label_dropout)
        check_share("ema", ema)
        check_positive("learning_rate", learning_rate)
        self.network = as_network(network)
        self.average = copy_of(self.network).requires_grad_(False)
        self.objective, self.classes = as_objective(objective), classes
        self.label_dropout, self.loss_name, self.ema, self.learning_rate = label_dropout, loss, ema, learning_rate
        self.spec: ModelSpec | None = None  # the first batch shows it
        self._unmeasured: Objective | None = None
        self.coordinates = Coordinates()
        self.origin: dict[str, Any] = {"experiment": "module", "task": {}, "data": "the batches of a Trainer"}
        self._is_trusted = self._was_saved = False
        self._counts: Any = 0  # of the classes, since `spec` had them

    def loss(self, network: Callable[..., Tensor], batch: Batch) -> Tensor:
        """The objective's mean loss."""
        u = torch.from_numpy(batch.u)
        residual = self.objective.residual(lambda *x: network(*x, *batch.condition), batch.clean, batch.noise, u)
        losses = residual.abs() if self.loss_name == "l1" else residual.square()
        if batch.is_known is None:
            return losses.mean()
        return (losses * batch.is_known).sum() / batch.is_known.sum().clamp(min=1)

    def with_dropped_labels(self, batch: Batch) -> Batch:
        if not (self.known_spec.classes and self.label_dropout):
            return batch
        (labels,) = batch.condition
        is_kept = torch.rand(len(labels), 1, device=CPU) >= self.label_dropout
        return batch._replace(condition=[labels * upload(is_kept, labels.device)])

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if self._unmeasured is not None:
            self.spec, self.objective, self._unmeasured = None, self._unmeasured, None
        # Ranks are often seeded alike, and must not share their noise.
        seed = int(torch.randint(2**62, (), device=CPU))
        batch = self._noised(batch, torch_generator(seed, Purpose.TRAINING_NOISE, self.global_rank))
        if self.known_spec.classes:
            self._counts = batch.condition[0].sum(0).long() + self._counts
        loss = self.loss(self.network, self.with_dropped_labels(batch))
        self._log(TRAINING_METRICS, loss, batch)
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self._noised(batch, torch_generator(0, Purpose.VALIDATION_NOISE, self.global_rank, batch_idx))
        self._log(VALIDATION_METRICS, self.loss(self.average, batch), batch, sync_dist=True)

    def _log(self, names: Sequence[str], loss: Tensor, batch: Batch, sync_dist: bool = False) -> None:
        self.log(names[0], loss, prog_bar=True, batch_size=len(batch.clean), sync_dist=sync_dist)
        self.log_dict(dict.fromkeys(names[1:], loss), logger=False, batch_size=len(batch.clean), sync_dist=sync_dist)

    def _noised(self, batch: Any, generator: torch.Generator) -> Batch:
        x, condition = split_batch(batch)
        condition = None if self.classes is False else condition
        if self.spec is None:
            self._learn_spec(x, condition)
        spec, dtype = self.known_spec, first_weight(self.network).dtype
        if spec.condition_shape is None:
            return noised(self.coordinates.encode(x).to(dtype), None, generator)
        if condition is None:
            raise DqmcError(
                f"This model takes a condition of shape {tuple(spec.condition_shape)}. Give (x, condition)."
            )
        if spec.classes and are_labels(condition):
            condition = as_one_hot(condition, len(spec.classes))
        seen = condition if spec.has_index else self.coordinates.encode_condition(condition).to(dtype)
        return noised(self.coordinates.encode(x, condition).to(dtype), seen, generator)

    def _learn_spec(self, x: Tensor, condition: Tensor | None) -> None:
        network = describe_network(self.network)
        stated = network.get("condition_shape")
        names: Any = self.classes or None
        if condition is not None and "condition_shape" in network and stated is None:
            raise DqmcError(
                "The batches have a condition, and the network takes none. Give it condition_shape=[CLASSES], or "
                "leave the labels out with classes=False."
            )
        if names is None and are_labels(condition):
            names = stated[0] if stated else (network.get("num_class_embeds") or 1) - 1 or None
        names = range(check_integer("classes", names)) if isinstance(names, int) else names
        classes = None if names is None else dict.fromkeys(distinct_names(names), 0)
        if classes and condition is not None and are_labels(condition):
            if network.get("num_class_embeds") and condition.max() == len(classes):
                raise DqmcError("The network's last embedding stands for no class. Raise num_class_embeds by one.")
            as_one_hot(condition.cpu(), len(classes))  # on a card, a bad label would only fail an assertion
        given = None if condition is None else list(condition.shape[1:])
        # The sanity check's batch is unshuffled, and may hold one class. It stands in until a training batch comes.
        self._unmeasured = self.objective if self.trainer.sanity_checking else None
        self.objective = self.trainer.strategy.broadcast(self.objective.for_data(x))
        self.spec = ModelSpec(
            shape=list(x.shape[1:]),
            condition_shape=[len(classes)] if classes else stated or given,
            network=network,
            schedule=describe(ContinuousVP()),
            prediction="v",
            solver=describe(Euler()),
            coordinates=describe(self.coordinates),
            objective=describe(self.objective),
            classes=classes,
            can_be_guided=bool(classes and self.label_dropout),
            has_index=are_labels(condition) and not classes,
        )
        self.spec.probe(self.network)

    @property
    def known_spec(self) -> ModelSpec:
        if self.spec is None:
            raise DqmcError("The module has not met a batch, and so does not know the samples' shape. Train it first.")
        return self.spec

    def setup(self, stage: str) -> None:
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            check_callback(callback, "A callback")
        if self.ema and self.trainer.precision in ("bf16-true", "16-true"):
            raise DqmcError("In 16 bits the moving average's steps round to nothing. Use bf16-mixed, or ema=0.")

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.network.parameters(), self.learning_rate)

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        step = self.global_step
        optimizer.step(closure=optimizer_closure)
        # The decay warms up, so that a short run's average does not remember the initial weights.
        decay = min(self.ema, (1 + step) / (10 + step))
        averaged, current = ([*each.parameters(), *each.buffers()] for each in (self.average, self.network))
        learned = [place for place, weight in enumerate(current) if weight.requires_grad]
        with torch.no_grad():
            get_ema_multi_avg_fn(decay)([averaged[at] for at in learned], [current[at] for at in learned], step)
            for kept, weight in zip(averaged, current, strict=True):
                if not weight.requires_grad:  # such as a mask, or batch norm's statistics
                    kept.copy_(weight)

    def model_content(self) -> Checkpoint:
        """What `dqmc.load` reads. A network that was not built from its spec is known again by its `probe`."""
        spec = self.known_spec
        if spec.classes and isinstance(self._counts, Tensor):
            counts = zip(spec.classes.items(), self._counts.tolist(), strict=True)
            classes = {name: before + more for (name, before), more in counts}
            spec = replace(spec, classes=classes, can_be_guided=spec.can_be_guided or self.label_dropout > 0)
        origin = self.origin | {"step": self.global_step, "probe": spec.probe(self.average)}
        origin |= spec.objective_record(self.objective)
        return checkpoint_content(spec, self.average.state_dict(), origin)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["options"] = {name: getattr(self, name) for name in OPTIONS}
        if self.spec is not None:
            checkpoint.update(self.model_content())
            if "probe" in checkpoint["origin"] and not self._was_saved:
                self.spec.check_that_it_repeats(checkpoint["weights"])
            self._was_saved = True

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "model" in checkpoint:
            self.spec, self.objective = ModelSpec(**checkpoint["model"]).with_objective(self.objective)
            self.spec.checked_objective(self.objective, checkpoint["origin"])
            self.coordinates = build(self.spec.coordinates, self._is_trusted)
            self.origin, self._counts = checkpoint["origin"], 0

    def transport(self, solver: str | Solver | None = None, steps: int | None = None) -> TrainedTransport:
        """A copy of the average as it is now, for `dqmc.estimate` and the rest. By default it takes 32 Euler steps."""
        parts = {"network": copy_of(self.average), "objective": self.objective}
        return transport_of(self.model_content(), self._is_trusted, solver, **parts).using(solver, steps=steps)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: StrPath,
        map_location: Any = None,
        *,
        network: nn.Module | None = None,
        objective: Objective | None = None,
        trust: bool = False,
        **options: Any,
    ) -> Self:
        """The module in a checkpoint of your own Trainer, or of `dqmc-train`.

        Args:
            checkpoint_path: The file.
            map_location: The device; by default the CPU.
            network: One of your own class, built as it was, in place of the one that the file names.
            objective: The same.
            trust: Allow the file to name classes outside dqmc. Loading then imports and runs them.
            **options: Those of the constructor, in place of the saved ones.
        """
        content = read_checkpoint(Path(checkpoint_path))
        spec, strict = ModelSpec(**content["model"]), options.pop("strict", None) is not False
        names = options.get("classes")
        if isinstance(names, list | tuple) and distinct_names(names) != list(spec.classes or ()):
            raise DqmcError("A trained model keeps the names of its classes. Leave classes out.")
        options.pop("weights_only", None)  # the file is always read so
        given = {name: part for name, part in {"network": network, "objective": objective}.items() if part is not None}
        if "network" in inspect.signature(cls).parameters:
            saved = {name.removesuffix("_name"): value for name, value in content.get("options", {}).items()}
            if network is None:
                given["network"] = spec.with_weights(copy.deepcopy(content["weights"]), content["origin"], trust)
            given |= {"objective": objective or spec.build_objective(trust)} | saved
        # A subclass may make its own network, from the hyperparameters that it has saved.
        declared = inspect.signature(cls).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in declared.values())
        given = content.get("hyper_parameters", {}) | given
        module = cls(**{name: value for name, value in given.items() if takes_any or name in declared} | options)
        module._is_trusted = trust
        DiffusionModule.on_load_checkpoint(module, content)
        for part in (module.network, module.average):
            spec.with_weights(content["weights"], content["origin"], trust, part)
        if "state_dict" in content:
            module.load_state_dict(content["state_dict"], strict)
        return module.to(map_location if isinstance(map_location, str | torch.device) else CPU)
