# make paper [SIZE=quick|laptop|full] [WITH="overrides of every job"] [MIXTURE=, MNIST=, VORTICITY="of one experiment's"]
# Each job has a fixed folder and resumes by itself, so running this again goes on where it stopped.

SIZE := laptop
PAPER := outputs/paper/$(SIZE)
ifneq ($(words $(SIZE)) $(filter quick laptop full,$(SIZE)),1 $(SIZE))
$(error SIZE is "$(SIZE)". Choose quick, laptop or full)
endif

# For each experiment: what both of its commands get, and what only its evaluation does.
ifeq ($(SIZE),quick)
mixture.model := experiment=gmm training.steps=1000
mixture.evaluation := n=2048
mnist.model := experiment=mnist training.steps=400 training.validation_examples=256
mnist.evaluation := n=128 replicates=20 precision=auto
vorticity.model := experiment=vorticity task.train=8 training.steps=200 training.validation_examples=48
vorticity.evaluation := n=8 replicates=8 precision=auto
else ifeq ($(SIZE),laptop)
mixture.model := experiment=gmm
mixture.evaluation := solver.steps=64
mnist.model := experiment=mnist
mnist.evaluation := precision=auto
vorticity.model := experiment=vorticity
vorticity.evaluation := n=64 replicates=20 study.contexts=8 precision=auto
else
hardware := trainer=ddp trainer.accelerator=gpu
mixture.model := experiment=gmm_paper
mnist.model := experiment=mnist_paper
vorticity.model := experiment=vorticity_paper
endif

# The MLP is too small to gain from a second card.
mixture.yours = $(WITH) trainer.devices=1 trainer.nodes=1 $(MIXTURE)
mnist.yours = $(WITH) $(MNIST)
vorticity.yours = $(WITH) $(VORTICITY)
mixture.methods := method=mc,rqmc,ismc,isrqmc
mnist.methods := sampler=iid,sobol
# The Latin hypercube is our control, which the paper lacks.
vorticity.methods := sampler=iid,blocked_paper,lhs

EXPERIMENTS := mixture mnist vorticity
REPORT = $(BIN)/dqmc-report $(PAPER)/runs --paper --format png,pdf,tex --output $(PAPER)
.PHONY: $(foreach step,paper check run,$(EXPERIMENTS:%=$(step)-%))

paper: $(EXPERIMENTS:%=check-%) $(EXPERIMENTS:%=run-%)
	$(REPORT)

$(EXPERIMENTS:%=paper-%): paper-%: run-%
	$(REPORT)

# A mistyped key is named now, and not after the experiments before it.
$(EXPERIMENTS:%=check-%): check-%: .venv/.installed
	@$(BIN)/dqmc-evaluate $(hardware) $($*.model) $($*.evaluation) $($*.yours) --cfg job >/dev/null

# With an output_dir of their own, these models never pass for the newest ones of a user's other commands.
$(EXPERIMENTS:%=run-%): run-%: .venv/.installed
	$(BIN)/python train.py -m output_dir=$(PAPER)/runs hydra.sweep.dir=$(PAPER)/runs/$*/train \
		$(hardware) $($*.model) $($*.yours)
	$(BIN)/python evaluate.py -m output_dir=$(PAPER)/runs hydra.sweep.dir=$(PAPER)/runs/$*/evaluate \
		checkpoint=$(PAPER)/runs/$*/train/0/checkpoints/best.ckpt $($*.methods) \
		$(hardware) $($*.model) $($*.evaluation) $($*.yours)
