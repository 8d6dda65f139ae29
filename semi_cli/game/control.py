"""The control: the canary's phase trained with no noise, to show whether the attack could notice that."""

from collections.abc import Iterator
from dataclasses import replace

from semi_cli.attacks.gradients import Weights
from semi_cli.attacks.phase_model import PhaseModel
from semi_cli.config.schema import Config, Trainer
from semi_cli.game.canaries import Canaries
from semi_cli.game.rounds import Block, Chunk, Role
from semi_cli.game.sgd import sgd_game
from semi_cli.game.workload import Workload

_ROUNDS = 200
_BLOCK_ELEMENTS = 2**21


def control_rounds(config: Config, model: PhaseModel) -> int:
    """Return how many control rounds a run gets. Only a user's trainer can lack the noise that it claims."""
    single = config.game.mode != "one-run" and config.insertions == 1
    wanted = single and config.trainer.external and model.schedule.noise_multiplier
    return min(_ROUNDS, config.game.rounds) if wanted else 0


def play_control(
    config: Config, workload: Workload, model: PhaseModel, canaries: Canaries, pilot: Weights
) -> Iterator[Chunk]:
    """Yield rounds of the canary's last possible phase, by the built-in trainer from the pilot's snapshot."""
    phase, count = config.canary_phases[-1], control_rounds(config, model)
    canary = config.canary.model_copy(update={"phase": phase})
    own = config.model_copy(update={"trainer": Trainer(), "canary": canary})
    noiseless = replace(model, schedule=replace(model.schedule, noise_multiplier=0.0))
    game = sgd_game(own, workload, noiseless, canaries, pilot)
    game = replace(game, start=pilot[phase - 1], phases=range(phase, phase + 1))
    size = max(1, _BLOCK_ELEMENTS // workload.network.size)
    with game.open(workload.device) as play:
        for start in range(0, count, size):
            yield play(Block(Role.CONTROL, start, min(start + size, count)), lambda share: None)
