"""See what each estimator, mode and K would do, in seconds and with no model.

A table of logits stands for the policy, and is trained with the trainer's own advantages.

  alft simulate
  alft simulate --estimator aqp,kl_log -K 4,8,16 --game coherence --plot simulation.png
  alft simulate my_rollouts.jsonl
  alft simulate --game target my_targets.jsonl
"""

import argparse
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from tqdm.auto import tqdm

from alft.answers.reader import KINDS, AnswerReader
from alft.cli import terminal
from alft.configs.objective import default_kl_weight
from alft.errors import InputError
from alft.estimators.group_tables import reward_table
from alft.estimators.links import Array
from alft.estimators.naming import SYNTAX, parse_estimator
from alft.reporting import plotting
from alft.reporting.rollouts import read_rollouts, read_targets

if TYPE_CHECKING:
    from alft.games.simulation import Outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", type=Path, help="your samples or targets; by default, Zipf's law")
    add("--estimator", default="aqp,kl_log,minimax,euclidean", help=f"a list; each is {SYNTAX}")
    add("--mode", default="unbiased,paper", help="a list (default: %(default)s)")
    add("-K", "--K", default="16", help="a list of group sizes (default: %(default)s)")
    add("--game", choices=("diversity", "coherence", "target"), default="diversity")
    add("--reward-scale", type=float, default=1.0, help="default: %(default)s")
    add(
        "--kl-weight",
        type=float,
        help="default: the reward scale, times 2 for coherence and 0 for a target",
    )
    add("--answers", type=int, default=16, help="answers in the Zipf distribution (default: 16)")
    add("--exponent", type=float, default=1.0, help="its exponent (default: %(default)s)")
    add("--min-answers", type=int, default=4, help="use prompts with so many distinct answers (4)")
    add("--max-answers", type=int, default=32, help="and no more than so many (32)")
    add("--kind", choices=KINDS, default="math", help="how the files' answers are compared")
    add("--steps", type=int, default=300)
    add("--seed", type=int, default=0)
    add("--plot", type=Path, default=Path("simulation.png"), help="default: %(default)s")


def run(options: argparse.Namespace) -> None:
    plotting.require_picture_path(options.plot)
    estimators = {name: parse_estimator(name) for name in terminal.split_list(options.estimator)}
    if not all(size.isdecimal() for size in terminal.split_list(options.K)):
        raise InputError(f"-K takes whole numbers, such as 4,8,16; got {options.K!r}.")
    cases = list(
        product(
            estimators, terminal.split_list(options.mode), map(int, terminal.split_list(options.K))
        )
    )
    for name, mode, size in cases:
        reward_table(estimators[name], size, mode)

    from alft.games.simulation import simulate

    starts, source = _starts(options)
    scale = options.reward_scale
    weight = options.kl_weight
    if weight is None:
        weight = default_kl_weight(options.game, scale)
    rules = {"game": options.game, "reward_scale": scale, "kl_weight": weight}
    outcomes = []
    for name, mode, size in tqdm(cases, desc="Simulating", leave=False, disable=None):
        groups = max(2, max(192, 4096 // len(starts)) // size)  # The same traces a step for any K.
        outcome = simulate(
            starts,
            estimators[name],
            mode,
            size,
            rules,
            steps=options.steps,
            groups=groups,
            seed=options.seed,
        )
        outcome.estimator = name
        outcomes.append(outcome)

    way = "toward" if options.game == "target" else "from"
    title = (
        f"{options.game.capitalize()}, reward scale {scale:g}, KL weight {weight:g}, {way} {source}"
    )
    print(f"{title}\n")
    terminal.print_table(
        ["Estimator", "Mode", "K", "Distance", "Entropy", "At equilibrium", "Gradient noise"],
        (
            [
                o.estimator,
                o.mode,
                o.group_size,
                *(
                    "-" if v is None else f"{v:.4f}"
                    for v in (o.distance, o.entropy, o.equilibrium_entropy)
                ),
                f"{o.gradient_noise:.3g}",
            ]
            for o in outcomes
        ),
    )
    print("\nDistance is total variation from the equilibrium of the estimator's own game.")
    if any(outcome.distance is None for outcome in outcomes):
        print("A dash: this game may have several optima. A larger --kl-weight makes it convex.")
    _plot(outcomes, title, options.plot)
    print(f"Drew {options.plot}")


def _starts(options: argparse.Namespace) -> tuple[list[Array], str]:
    from alft.games.simulation import answer_distributions, zipf

    if not options.files:
        if options.answers < 2:
            raise InputError(f"--answers must be at least 2; got {options.answers}.")
        return [zipf(options.answers, options.exponent)], f"{options.answers} Zipf answers"
    reader = AnswerReader(options.kind)
    fewest, most, starts = max(1, options.min_answers), options.max_answers, []
    for path in options.files:
        if options.game == "target" and (targets := read_targets(path, reader)):
            shares = (np.array([*target.shares.values()]) for target in targets)
            starts += [target for target in shares if fewest <= len(target) <= most]
        else:
            starts += answer_distributions(read_rollouts(path, reader, fewest=fewest), fewest, most)
    within = f"with {options.min_answers} to {options.max_answers} distinct answers"
    if not starts:
        raise InputError(
            f"The files have no prompt {within}. Change --min-answers or --max-answers."
        )
    return starts, f"{len(starts)} prompts {within}"


def _plot(outcomes: "list[Outcome]", title: str, path: Path) -> None:
    figure, ((distance, entropy),) = plotting.panels(1, 2, (5.5, 4))
    lines = list(dict.fromkeys((o.estimator, o.group_size) for o in outcomes))
    for o in outcomes:
        style = {
            "color": plotting.colour(lines.index((o.estimator, o.group_size))),
            "linestyle": "-" if o.mode == "unbiased" else "--",
            "linewidth": 1.2,
            "label": plotting.literal(f"{o.estimator}, {o.mode}, K={o.group_size}"),
        }
        entropy.plot(o.entropy_by_step, **style)
        if o.distance_by_step is not None:
            distance.semilogy(o.distance_by_step, **style)
            entropy.axhline(
                o.equilibrium_entropy,
                color="black",
                linestyle=":",
                linewidth=0.8,
                label="equilibria",
            )
    distance.set(xlabel="step", ylabel="distance to equilibrium")
    entropy.set(xlabel="step", ylabel="answer entropy (nats)")
    figure.suptitle(title)
    plotting.shared_legend(figure, columns=4)
    plotting.save(figure, path)
