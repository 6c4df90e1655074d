"""Recover a generated sparse signal from half of its nodes, and draw it."""

import argparse

from .common import add_device, add_seed

_NODES, _COEFFICIENTS, _OBSERVED_SHARE = 600, 40, 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo.png", help="the picture (default: demo.png)")
    add_seed(parser)
    add_device(parser)


def run(args: argparse.Namespace) -> None:
    import torch

    from .. import IMATGI, GraphFourier, knn_graph
    from ..devices import choose_device
    from ..plot.demo import draw_demo
    from ..plot.output import check_picture, save_picture

    check_picture(args.output)
    device = choose_device(args.device)
    generator = torch.Generator().manual_seed(args.seed)
    points = torch.rand(_NODES, 2, generator=generator)
    graph = knn_graph(points)
    basis = GraphFourier(graph)
    # Mostly low frequencies, so that the eye sees a pattern, with some high ones that smoothing would lose.
    weights = 1 / torch.arange(5.0, _NODES + 5)
    support = torch.multinomial(weights, _COEFFICIENTS, generator=generator)
    spectrum = torch.zeros(_NODES)
    spectrum[support] = 10 * weights[support].sqrt() * torch.randn(_COEFFICIENTS, generator=generator)
    truth = basis.synthesize(spectrum)
    mask = torch.rand(_NODES, generator=generator) < _OBSERVED_SHARE

    result = IMATGI(basis, iterations=40, device=device).solve(truth.to(device), mask.to(device))
    filled, found = result.values.cpu(), result.coefficients.cpu()
    decibels = 20 * (truth.norm() / (truth - filled).norm()).log10()
    edges = graph.indices()
    arrays = [part.numpy() for part in (points, edges, truth, mask, filled, spectrum, found)]
    save_picture(draw_demo(*arrays, title=f"Reconstruction: {decibels:.0f} dB"), args.output)
    print(
        f"Recovered a signal with {_COEFFICIENTS} graph Fourier coefficients from {int(mask.sum())} of "
        f"{_NODES} nodes on {device}: {decibels:.0f} dB.\nThe picture is in {args.output}."
    )
