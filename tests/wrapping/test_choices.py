"""Samplers of tokens, and others that make discrete choices."""

import numpy as np
import pytest
import torch
from scipy import stats

import dqmc

pytestmark = pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
END, PAD = 2, 7


def texts(n, length=12):
    """Tokens from 0 to 3, until all texts have ended."""
    tokens, is_done = [], torch.zeros(n, dtype=torch.bool)
    while len(tokens) < length and not is_done.all():
        tokens.append(torch.multinomial(torch.ones(n, 4), 1)[:, 0].masked_fill(is_done, PAD))
        is_done = is_done | (tokens[-1] == END)
    return torch.stack(tokens, 1)


def threes(tokens):
    return (tokens == 3).sum(1).float()


def assert_holds(result, truth):
    assert abs(result.value - truth) < result.half_width(0.999)


def test_texts_that_end_early_keep_their_batches_and_gain():
    sizes = []
    transport = dqmc.from_sampler(lambda n: sizes.append(n) or texts(n))
    assert sum(sizes) <= 20
    result = dqmc.estimate(threes, transport, n=64, replicates=32)
    assert_holds(result, 1 - 0.75**12)
    assert result.stratified_share == 1 and sizes.count(64) == 32


def test_an_ensemble_of_texts_is_padded_as_the_model_pads():
    tokens = dqmc.ensemble(dqmc.from_sampler(texts), n=4, replicates=16).samples.flatten(0, 1)
    has_ended = (tokens == END).cumsum(1) - (tokens == END).long() > 0
    assert torch.equal(tokens == PAD, has_ended)
    with pytest.raises(dqmc.DqmcError, match="pad them"):  # texts that are made one at a time never show the padding
        dqmc.ensemble(dqmc.from_sampler(texts, batch_size=1), n=4)


def test_a_language_model_runs_unchanged():
    import transformers

    torch.manual_seed(0)
    sizes = {"vocab_size": 8, "n_positions": 16, "n_embd": 8, "n_layer": 1, "n_head": 1}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, bos_token_id=1, eos_token_id=END)).eval()

    def sample(n):
        return model.generate(torch.tensor([[1]]), do_sample=True, max_new_tokens=6, num_return_sequences=n)

    transport, theirs = dqmc.from_sampler(sample), threes(sample(20_000))
    result = dqmc.estimate(threes, transport, n=64)
    assert abs(result.value - theirs.mean()) < result.half_width(0.999) + 0.01
    assert result.stratified_share == 1 and not transport.traits.by_calls


def rare_by_position(n):
    """Its flat draw is not in the order of the members, and ordinary trials nearly always give all zeros."""
    return torch.bernoulli(torch.full((2 * n,), 0.02)).view(2, n).sum(0)


def unmasking(n):
    """As in masked diffusion, the size of each draw depends on earlier choices."""
    tokens = torch.full((n, 6), -1)
    for step in range(3):
        is_chosen = (tokens < 0) & (torch.rand(n, 6) < 1 / (3 - step))
        tokens[is_chosen] = torch.multinomial(torch.ones(int(is_chosen.sum()), 4), 1)[:, 0]
    return threes(tokens)


@pytest.mark.parametrize(("sample", "mean"), [(rare_by_position, 0.04), (unmasking, 1.5)])
def test_choices_with_no_proven_axis_of_members_are_stratified_over_calls(sample, mean):
    transport = dqmc.from_sampler(sample).for_a_run()
    result = dqmc.estimate(torch.clone, transport, n=128)
    assert transport.traits.by_calls and not transport.traits.interacts and result.stratified_share == 1
    assert_holds(result, mean)


def test_members_that_interact_through_uniform_noise_are_noticed():
    assert dqmc.from_sampler(lambda n: (u := torch.rand(n)) - u.mean()).traits.interacts


@pytest.mark.parametrize(
    ("extra", "has_call_noise"),
    [
        (lambda n: (torch.rand(1, 4) >= 0).float().mean(), False),
        (lambda n: torch.rand(()) < 1e-3, True),
        (lambda n: torch.randperm(9)[0], True),
        (lambda n: torch.rand(3 * n).view(3, n).sum(0), True),
        (lambda n: np.random.rand(), True),
        (lambda n: torch.from_numpy(np.random.rand(n)), False),
    ],
    ids=["always 1", "rarely 1", "a permutation", "not in the members' order", "one from NumPy", "n from NumPy"],
)
def test_noise_that_belongs_to_a_call_is_told_from_inert_draws(extra, has_call_noise):
    traits = dqmc.from_sampler(lambda n: torch.randn(n) + extra(n)).traits
    assert (traits.has_call_noise, traits.by_calls) == (has_call_noise, False)


def test_a_draw_that_the_trials_never_made_is_noticed():
    transport = dqmc.from_sampler(lambda n: torch.randn(n) + (torch.rand(()) if n > 3 else 0)).for_a_run()
    assert_holds(dqmc.estimate(torch.clone, transport, n=8, replicates=64), 0.5)
    assert transport.traits.has_call_noise


def test_seeds_that_are_made_from_our_numbers_are_no_fault():
    def sample(n):
        return [(np.random.seed(seed), np.random.rand())[1] for seed in torch.randint(10**6, (n,)).tolist()]

    assert_holds(dqmc.estimate(torch.clone, dqmc.from_sampler(sample), n=16), 0.5)


def test_a_fixed_seed_beside_choices_is_still_refused():
    with pytest.raises(dqmc.DqmcError, match="seeds itself"):
        dqmc.from_sampler(lambda n: torch.randint(2, (n,)) + (np.random.seed(0) or np.random.randn()))


@pytest.mark.parametrize("weight", [0, 1], ids=["inert", "not"])
def test_a_draw_of_the_call_that_has_the_batchs_size_by_chance_keeps_its_law(weight):
    sums = []

    def sample(n):
        sums.append((torch.rand(16) - 0.5).sum())
        return weight * sums[-1] + torch.rand(n) + torch.randn(n)

    transport = dqmc.from_sampler(sample).for_a_run()
    assert_holds(dqmc.estimate(torch.clone, transport, n=16, replicates=64), 0.5)
    assert torch.stack(sums[-64:]).var() > 0.6 and not transport.traits.by_calls  # of 16 / 12


def test_a_choice_that_comes_only_now_and_then_is_noticed():
    def sample(n):
        x = torch.rand(n)
        if (x > 0.99).any():
            x = torch.where(x > 0.99, x + torch.rand(n), x)
        return x + torch.rand(n)

    transport = dqmc.from_sampler(sample).for_a_run()
    assert_holds(dqmc.estimate(torch.clone, transport, n=32), 1.005)
    assert transport.traits.by_calls and not transport.traits.interacts


def test_a_reward_of_texts_that_end_early_keeps_its_batches():
    transport = dqmc.from_sampler(lambda n: threes(texts(n))).for_a_run()
    dqmc.estimate(torch.clone, transport, n=4)
    assert not transport.traits.by_calls


def test_a_seeded_choice_for_each_member_is_stratified():
    transport = dqmc.from_sampler(lambda n: torch.rand(n, generator=torch.Generator().manual_seed(0)))
    assert stats.kstest(dqmc.ensemble(transport, n=16, replicates=16).samples.flatten(), "uniform").pvalue > 0.5


def test_a_choice_that_rounding_tips_is_no_interaction():
    def sample(n):
        rounding = 2e-4 * (n == 1)  # as in a kernel that sums in another order for one row
        return (torch.rand(n, 20_000) < 0.5 + rounding).long()

    transport = dqmc.from_sampler(sample).for_a_run()
    dqmc.ensemble(transport, n=4, replicates=1)
    assert not transport.traits.by_calls


@pytest.mark.parametrize("sampler", ["sobol", "lattice"])
def test_a_mask_may_be_wider_than_a_named_net(sampler):
    transport = dqmc.from_sampler(lambda n: torch.randn(n) * 0 + (torch.rand(n, 30_000) < 0.5).float().mean(1))
    assert dqmc.ensemble(transport, n=4, replicates=1, sampler=sampler).samples.mean() == pytest.approx(0.5, abs=1e-6)


def test_a_block_stratifies_choices_too():
    with dqmc.stratify(16, seed=0):
        tokens = torch.multinomial(torch.ones(16, 4), 1)
    assert tokens.flatten().bincount().tolist() == [4] * 4


def test_a_language_models_whole_output_is_refused_with_the_cure():
    from transformers.generation import GenerateDecoderOnlyOutput

    with pytest.raises(dqmc.DqmcError, match=r"generate\(...\)\.sequences"):
        dqmc.from_sampler(lambda n: GenerateDecoderOnlyOutput(sequences=texts(n), scores=(torch.zeros(n, 5),)))
