"""The gradients of many clients from one pass, against autograd on each client alone."""

import pytest
import torch
from helpers import generator
from torch import nn
from torch.nn import functional

from airfl.lab.training import together
from airfl.lab.training.gradients import GradientPass
from airfl.lab.training.sgd import LocalSGD
from airfl.lab.training.together import Together
from airfl.lab.training.trial import PassSize, try_joint_pass

CLIENTS = 7
X = torch.randn(CLIENTS, 5, 6, generator=generator(), dtype=torch.float64)
Y = torch.randint(6, (CLIENTS, 5), generator=generator(1))
WEIGHTED_LOSS = nn.CrossEntropyLoss(torch.arange(1.0, 7.0).double())


class Net(nn.Module):
    """Some layers, and a function that says what to do with them."""

    def __init__(self, forward):
        super().__init__()
        self.first = nn.Linear(6, 6)
        self.second = nn.Linear(6, 6, bias=False)
        self._forward = forward

    def forward(self, x):
        return self._forward(self, x)


class Complex(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 6, dtype=torch.complex128)

    def forward(self, x):
        return self.layer(torch.complex(x[:, :3], x[:, 3:])).abs()


class Sequential(nn.Module):
    """One layer over all steps of a sequence, and one that is called at each step."""

    def __init__(self):
        super().__init__()
        self.embed = nn.Linear(2, 6)
        self.recur = nn.Linear(6, 6)

    def forward(self, x):
        state = torch.zeros_like(x)
        for step in self.embed(x.unflatten(1, (3, 2))).unbind(1):
            state = self.recur(state + step).tanh()
        return state


class Masked(nn.Linear):
    def forward(self, x):
        return functional.linear(x, self.weight.tril(), self.bias)


def plain(net, x):
    return net.second(net.first(x).tanh())


def mixer(net, x):
    """`linear` copies an input that is not contiguous, so autograd lets it be overwritten."""
    hidden = net.first(x[:, None] * x[..., None]).mT
    hidden += net.second(hidden)
    return hidden.mean(1)


def changed(change, forward=plain):
    def build():
        net = Net(forward)
        change(net)
        return net

    return build


def with_forward(forward):
    return lambda: Net(forward)


MODELS = {
    "plain": with_forward(plain),
    "in place": with_forward(lambda n, x: n.second(n.first(x).relu_())),
    "called twice": with_forward(lambda n, x: n.first(plain(n, x))),
    "by keyword": with_forward(lambda n, x: functional.linear(n.first(x), weight=n.second.weight)),
    "also transposed": with_forward(lambda n, x: plain(n, x) @ n.first.weight),
    "with a penalty": with_forward(lambda n, x: plain(n, x) / n.first.weight.norm()),
    "mixing examples": with_forward(lambda n, x: plain(n, x - x.mean(0)) + n.first(x.amax(0))),
    "a call that is lost": with_forward(lambda n, x: [n.first(-x), plain(n, x)][1]),
    "a stopped gradient": with_forward(lambda n, x: plain(n, x) * torch.no_grad()(n.first)(x)),
    "an overwritten input": with_forward(mixer),
    "tied": changed(lambda n: setattr(n.second, "weight", n.first.weight)),
    "frozen": changed(lambda n: n.first.weight.requires_grad_(False)),
    "hooked output": changed(lambda n: n.first.register_forward_hook(lambda m, x, z: 3 * z)),
    "normalized": lambda: nn.Sequential(nn.Linear(6, 6), nn.LayerNorm(6), nn.PReLU()),
    "subclass": lambda: Masked(6, 6),
    "sequence": Sequential,
    "complex": Complex,
}


def built(make):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return make().double()


def trained(model):
    return {name: weight for name, weight in model.named_parameters() if weight.requires_grad}


def detached(model):
    return {name: weight.detach() for name, weight in trained(model).items()}


def alone(model, client):
    loss = WEIGHTED_LOSS(model(X[client]), Y[client])
    return torch.autograd.grad(loss, trained(model))


@pytest.mark.parametrize("name", MODELS)
def test_each_client_gets_the_gradient_that_autograd_gives_it_alone(name):
    model = built(MODELS[name])
    gradients = GradientPass(model, WEIGHTED_LOSS)(detached(model), X, Y)
    for client in range(CLIENTS):
        found = {key: each.of(slice(client, client + 1))[0] for key, each in gradients.items()}
        torch.testing.assert_close(found, alone(model, client))
    assert try_joint_pass(model, WEIGHTED_LOSS, X[0], Y[0], parts={})


def test_a_linear_layer_has_no_whole_gradient_for_each_client_until_it_is_asked_for():
    model = built(MODELS["called twice"])
    gradients = GradientPass(model, WEIGHTED_LOSS)(detached(model), X, Y)["first.weight"]
    assert len(gradients.factors) == 2
    assert gradients.dense is None


def test_a_model_may_make_other_calls_than_it_did_at_first():
    model = built(MODELS["plain"])
    gradients_of = GradientPass(model, WEIGHTED_LOSS)
    gradients_of(detached(model), X, Y)
    model._forward = lambda n, x: n.first(n.second(n.first(x)))
    gradients = gradients_of(detached(model), X, Y)
    found = {key: each.of(slice(1))[0] for key, each in gradients.items()}
    torch.testing.assert_close(found, alone(model, 0))


def slope(net, x):
    return plain(net, x) + torch.func.grad(lambda x: plain(net, x).sum())(x)


def masking(net, x):
    if net.first.weight.requires_grad:
        net.first.weight.register_hook(torch.tril)
    return plain(net, x)


def with_zero_head(net):
    nn.init.zeros_(net.second.weight)


def kept_in_a_list(net):
    net.kept = [net.first.weight]


UNFIT = {
    "a derivative inside": with_forward(slope),
    "a mask under a head of zeros": changed(with_zero_head, masking),
    "a masked gradient": changed(lambda n: n.first.weight.register_hook(torch.tril)),
    "a clip that is seldom reached": changed(
        lambda n: n.first.weight.register_hook(lambda gradient: gradient.clamp(-100, 100))
    ),
    "a weight by another road": changed(
        kept_in_a_list, lambda n, x: plain(n, x) + 1e-9 * x @ n.kept[0]
    ),
    "an unused weight": with_forward(lambda n, x: n.first(x)),
}


@pytest.mark.parametrize("name", UNFIT)
def test_a_model_whose_gradient_one_pass_would_miss_fails_the_trial(name):
    assert try_joint_pass(built(UNFIT[name]), WEIGHTED_LOSS, X[0], Y[0], parts={}) is None


@pytest.mark.parametrize("strength", [1e-9, 0.1])
def test_a_loss_that_reads_the_model_fails_the_trial_where_its_penalty_is_still_zero(strength):
    model = built(changed(with_zero_head))

    def ridge(outputs, labels):
        return WEIGHTED_LOSS(outputs, labels) + strength * model.second.weight.square().sum()

    assert try_joint_pass(model, ridge, X[0], Y[0], parts={}) is None


@pytest.mark.parametrize("group_entries", [1, 72, 2**19])
def test_each_step_lands_in_its_own_row(monkeypatch, group_entries):
    monkeypatch.setattr(together, "_GROUP_ENTRIES", group_entries)
    model = built(MODELS["plain"])
    rows = [0, 1, 2, 4, 5, 6, 8]
    stacks = {key: weight.new_zeros(9, *weight.shape) for key, weight in trained(model).items()}
    sgd = LocalSGD(model, rate=0.1, momentum=0, proximal_mu=0)
    Together(model, WEIGHTED_LOSS, PassSize(1, 1)).step(X, Y, sgd, stacks, rows)
    for key, weight in trained(model).items():
        due = torch.zeros_like(stacks[key])
        for client, row in enumerate(rows):
            due[row] = weight.detach() - 0.1 * alone(model, client)[key]
        torch.testing.assert_close(stacks[key], due)


def frozen_and_wide():
    return nn.Sequential(
        nn.Linear(6, 500).requires_grad_(False),
        nn.Linear(500, 2).requires_grad_(False),
        nn.Linear(2, 6),
    )


@pytest.mark.parametrize(
    ("make", "due"),
    [
        (MODELS["plain"], PassSize(per_client=6, per_example=6 + 3 * 6)),
        (MODELS["subclass"], PassSize(per_client=36 + 6, per_example=6 + 6)),
        (frozen_and_wide, PassSize(per_client=6, per_example=6 + 500 + 2 + 6)),
    ],
)
def test_the_size_of_a_pass_counts_dense_gradients_inputs_and_every_layers_output(make, due):
    assert try_joint_pass(built(make), WEIGHTED_LOSS, X[0], Y[0], parts={}) == due


def test_a_chunk_is_as_large_as_its_memory_allows(monkeypatch):
    monkeypatch.setattr(together, "_CHUNK_ENTRIES", 4 * (7 + 10 * 3))
    trainer = Together(built(MODELS["plain"]), WEIGHTED_LOSS, PassSize(7, 3))
    assert list(trainer.chunks(dict.fromkeys(range(9), 10))) == [[0, 1, 2, 3], [4, 5, 6, 7], [8]]


def test_clients_whose_batch_size_is_rare_are_left_to_train_in_turn():
    sizes = {client: 3 + client % 2 for client in range(15)}  # eight of 3, and seven of 4
    trainer = Together(built(MODELS["plain"]), WEIGHTED_LOSS, PassSize(1, 1))
    assert list(trainer.chunks(sizes)) == [list(range(0, 15, 2))]
