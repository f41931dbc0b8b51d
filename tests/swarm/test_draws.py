import numpy as np
import torch
from scipy import stats

from metamss_torch.solvers.hashing import hashed
from metamss_torch.swarm.draws import Random


def splitmix64(state, count):
    for _ in range(count):
        state = z = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        yield z ^ z >> 31


def test_the_bits_are_splitmix64s_on_any_device(device):
    found = hashed(1234567, torch.arange(1, 5001, device=device)).cpu().numpy()
    assert found.view(np.uint64).tolist() == [*splitmix64(1234567, 5000)]


def test_draws_are_uniform_and_owe_nothing_to_the_other_swarms(device):
    seeds, generations = torch.tensor([[5, 6, 5], [1, 1, 2]], device=device)
    random = Random.of(seeds, generations, 40)
    numbers = torch.cat([random.several(1, 400), random.several(2, 400)]).flatten(1).cpu().numpy()
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(numbers) - np.eye(6)).max() < 0.03
    alone = Random.of(seeds[1:2], generations[1:2], 40).several(1, 90)
    assert torch.equal(alone, random.several(1, 400)[1:2, :, :90])
