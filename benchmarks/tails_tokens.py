"""`dqmc.tail` on distilbert/distilgpt2, whose `generate` runs unchanged. The score is the digits in 12 new tokens."""

import statistics
from collections.abc import Iterator

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

import dqmc
from benchmarks.measuring import Line
from benchmarks.tails_networks import difference, pooled, pooled_gain, runs

MODEL, PROMPT, TOKENS = "distilbert/distilgpt2", "The", 12
PROBABILITY, RUNS, BATCH = 1e-4, 3, 256
COMMONER, COUNTED = 8, 4096


def run() -> Iterator[Line]:
    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL)
    prompt, end = tokenizer(PROMPT, return_tensors="pt"), tokenizer.eos_token_id
    words = tokenizer.batch_decode(torch.arange(len(tokenizer))[:, None])
    digits_in = torch.tensor([sum(character in "0123456789" for character in word) for word in words])

    def sample(n: int) -> Tensor:
        return model.generate(**prompt, do_sample=True, max_new_tokens=TOKENS, num_return_sequences=n, pad_token_id=end)

    def digits(tokens: Tensor) -> Tensor:
        return digits_in[tokens].sum(1)

    transport = dqmc.from_sampler(sample, batch_size=BATCH)
    yield Line("trial samples", transport.checked_samples.total(), at_most=20)
    tails = runs(digits, transport, RUNS, probability=PROBABILITY)
    rare = statistics.median(tail.threshold().value for tail in tails)
    yield pooled_gain(f"over {rare:g} digits", tails, rare)
    torch.manual_seed(0)
    counted = torch.cat([digits(sample(BATCH)) > COMMONER for _ in range(COUNTED // BATCH)]).double()
    by_counting = counted.mean().item(), counted.std().item() / COUNTED**0.5
    yield difference(f"over {COMMONER} digits: splitting minus counting", pooled(tails, COMMONER), by_counting)
