"""Every public name. Users' programs rely on them, so add to these lists and never take from them."""

import argparse
import inspect
import operator
import pkgutil
import re

import gymnasium
import pytest

import benchmark
import controllers
import envs
from benchmark.episode import play
from controllers import registry
from envs.scenarios import in_force

# The arguments before a * keep their places, and every argument keeps its name.
NAMES = """
envs.Scenario(* name dynamics output reference reference_dynamics reference_output constraints x0 v0 u_min
    u_max duration dt Q R tolerance random_start workspace noise_std gain_error idle_input x_min x_max du_max
    parameters angles states inputs outputs state_scale gust measure time_unit truth model_error dead_time)
envs.from_mujoco(file)  envs.physics.equations(dynamics hidden)  envs.physics.mujoco(file)
envs.physics.fmu(file * states inputs starts)  envs.physics.PlantError
envs.Parameter(nominal low high)  envs.lookup(grid values)  envs.make(scenario suite)  envs.register(scenario)
envs.references.Schedule(times values join file columns)  envs.references.path(times values)
envs.references.steps(times values)  envs.references.table(file time columns)
envs.rendering.Renderer(scenario mode)  envs.rendering.Renderer.draw(self trail metrics draw)
envs.rendering.Renderer.close(self)
envs.wrappers.SafetyStep(env)
envs.wrappers.for_rl(env penalty * episode_steps history action_repeat normalize_reward base)
envs.wrappers.for_sb3(env penalty * episode_steps stagger)

controllers.Controller(scenario)  controllers.Wrapper(controller scenario)  controllers.Range(low high log)
controllers.Unsupported  controllers.make(text scenario)
controllers.Policy(scenario function history * action_repeat)
controllers.ssdre.SDRE(scenario * gamma Q R q_scale q_max anchor trim A H A_d H_d rehearsal design)
controllers.ssdre.SSDRE(scenario * barriers q_z foresight gamma Q R q_scale q_max anchor trim A H A_d H_d p
    alpha alpha_d beta rehearsal design)
controllers.nmpc.NMPC(scenario * horizon lookahead cost effort terminal lead smoothing backoff reserve solver
    design)
controllers.cbf_qp.CBFQP(scenario * alpha bandwidth backoff nominal solver tracker barrier alpha_scale
    braking design)
controllers.cbf_qp.Filtered(controller scenario * alpha backoff solver barrier alpha_scale braking design)
controllers.idle.Idle(scenario)
controllers.lqr.LQR(scenario * Q R q_scale gamma about feedforward rehearsal design)
controllers.mppi.MPPI(scenario * samples horizon lookahead iterations spread temperature feedback effort
    terminal lead price backoff reserve rehearsal design)
controllers.shield.Shielded(controller scenario * backoff backup plan lookahead design)
controllers.shield.ShieldWrapper(env * backoff backup plan lookahead)
controllers.adapt.Adapted(controller scenario)
controllers.riccati.solve_care(A B Q R * guess)  controllers.riccati.RiccatiError
controllers.learned.from_file(path)  controllers.learned.ppo(scenario)
controllers.learned.ppo_lag(scenario seed)
controllers.learned.Residual(controller scenario policy history action_repeat)
controllers.compiled.from_file(path)  controllers.compiled.included_files(source)
controllers.export.export(controller out * precision name)  controllers.export.check_exportable(text)

leaderboard.compare(rows a b * groups)  leaderboard.overall(rows * groups realtime)
leaderboard.site.build(dirs out * pdf prefer_first only labels groups columns keep_order math plane
    score_suites compress store_best)
leaderboard.results.COLUMNS  leaderboard.results.FORMAT_VERSION  leaderboard.results.KEY
leaderboard.results.STATUSES  leaderboard.results.as_frame(rows)
leaderboard.comparison.compare  leaderboard.plots.draw_paths  leaderboard.plots.draw_scene
leaderboard.plots.house_style  leaderboard.plots.styles
leaderboard.results.read_episodes(path)  leaderboard.results.write_episodes(frame path)
leaderboard.results.read_run(path)  leaderboard.results.write_run(record path)
leaderboard.trajectories.Trajectory(dt states inputs outputs targets margins constraint_names scene)
leaderboard.trajectories.Trajectory.time  leaderboard.trajectories.Trajectory.error
leaderboard.trajectories.Trajectory.margin  leaderboard.trajectories.build(scenario states inputs draw)
leaderboard.trajectories.file_name(row)  leaderboard.trajectories.load(path)
leaderboard.trajectories.save(trajectory path)

benchmark.run(scenarios controllers suite * episodes seed out jobs timeout scheduler trajectories fresh
    progress)
benchmark.play(scenario controller suite * episode seed name replay)  benchmark.Episode
benchmark.tune(scenario controller * suite trials episodes seed out progress)
benchmark.train(scenario * algorithm steps seed suite shield cost_limit discount checkpoints out resume
    progress action_repeat history base episode_steps end_on_violation first_cost_limit)
benchmark.optimum(scenario * out time progress)
benchmark.falsify(scenario controller * suite budget seed out progress)
benchmark.score(logs scenario * name map controller out format progress)
benchmark.fit(scenario logs * map fix controller seed out progress)
benchmark.episode.play(scenario controller * seed episode purpose)
benchmark.scenario_text.load_scenario(text suite)  benchmark.cli.main(argv)
"""

CONTROLLER = "scenario act(obs) reset(seed) solver_failures search_space(scenario) check_observation(obs)"
METHOD = f"{CONTROLLER} describe()"
ENVIRONMENT = "scenario reset(* seed options) render() render_mode terminate_on_violation"
MEMBERS = {
    "scenario": """name suite definition nx nu nv ny dt duration steps time_unit x0 v0 starts u_min u_max
        x_min x_max du_max tolerance gust parameters R Q(e) idle_input constraint_names state_labels
        input_labels output_labels split(obs) limit_input(command previous) check_start(x0 v0)
        replace() under(suite) as_told() scales.state scales.input scales.output scales.margin
        model.dynamics model.output model.reference model.reference_output model.error model.margins
        model.workspace model.angles model.clock uncertainty.delay uncertainty.estimate uncertainty.gain
        uncertainty.gust uncertainty.jitter uncertainty.loss uncertainty.noise uncertainty.parameters
        uncertainty.random uncertainty.model_error truth model_error dead_time observes_state observation_size
        model.measure model.input_margins model.input_constraint_names""",
    "label": "name unit",
    "env": f"{ENVIRONMENT} step(action) state last_input metrics()",
    "vector env": f"{ENVIRONMENT} step(actions) num_envs autoreset_mode",
    "episode": """name scenario controller warnings failed solver_failures verdict frame plot() metrics.J_e
        metrics.J metrics.effort metrics.settle_time metrics.violations metrics.violation_time
        metrics.min_margin metrics.diverged""",
    "played": "metrics states inputs step_seconds solver_failures lateness",
    "finding": "found outcome min_margin episodes replay()",
    "controllers:Controller": CONTROLLER,
    "sdre[rehearsal=false]": f"{METHOD} gains(obs)",
    "ssdre[rehearsal=false]": f"{METHOD} gains(obs)",
    "nmpc": METHOD,
    "cbf-qp": METHOD,
    "sdre+controllers:Wrapper": "controller scenario act(obs) reset(seed) applied(u) solver_failures",
    "controllers:Controller+shield": f"{METHOD} controller interventions intervention_effort shield_failures",
    "controllers:Controller+adapt": f"{METHOD} controller estimates applied(u)",
}

SCENARIO, BOTH, MACHINES = "-s --scenario", "-s --scenario -c --controller", "--jobs --timeout --scheduler"
RUN = f"{BOTH} --out --suite --episodes --seed {MACHINES} --trajectories --fresh"
COMMANDS = {
    "all": RUN,
    "run": RUN,
    "list": "",
    "describe": f"{BOTH} --no-controllers --suite",
    "play": f"{BOTH} --suite --episode --seed --case --replay --pdb --out --csv",
    "check": f"{SCENARIO} --suite --timeout",
    "falsify": f"{BOTH} --suite --budget --seed --out",
    "render": f"{BOTH} --out --suite --episode --seed --seconds --width",
    "leaderboard": """--out --pdf --prefer-first --only --label --group --columns --keep-order --math --plane
        --score-suite --compress --store-best""",
    "compare": "--csv --group",
    "verify": f"{SCENARIO} --sample --seed --strict {MACHINES}",
    "tune": f"{BOTH} --suite --trials --episodes --seed --out",
    "train": f"""{SCENARIO} -a --algorithm --steps --seed --suite --shield --cost-limit --discount
        --checkpoints --out --resume --action-repeat --history --base --episode-steps --end-on-violation
        --first-cost-limit""",
    "optimum": f"{SCENARIO} --out --time",
    "export": f"{BOTH} --out --precision",
    "score": f"{BOTH} --name --map --out --format",
    "fit": f"{BOTH} --map --fix --seed --out",
    "paper": "--out --jobs --timeout",
    "speed": f"{SCENARIO} --duration --robots --horizons --masses --episodes",
}

SCENARIOS = {
    "mechanical": "Mechanical",
    "mechanical-conflict": "MechanicalConflict",
    "mechanical-ring": "MechanicalRing",
    "two-robots": "TwoRobots",
    "cable-robot": "CableRobot",
    "cartpole": "CartPole",
    "quadrotor": "Quadrotor",
    "cruise": "Cruise",
    "crossing": "Crossing",
    "reactor": "Reactor",
}
CONTROLLER_TEXTS = """ssdre sdre nmpc cbf-qp ssdre-tuned sdre-tuned nmpc-tuned cbf-qp-tuned ppo ppo-lag
    sdre+shield sdre+adapt sdre+adapt+shield"""
SUITE_TEXTS = """paper starts noise delay slow mismatch parameters gusts jitter sensors rough all hard
    delay[periods=5] slow[factor=2] gusts[level=2] delay[told=false] noise+delay[periods=4]
    unmodelled unmodelled[lag=2,backlash=0.03] sensors[filter=false]
    realtime realtime[slowdown=30] real"""


def faults(listing, owner=None):
    """Each name or member of `owner` that is gone, or whose arguments have changed."""
    for name, arguments in re.findall(r"([\w.]+)(?:\((.*?)\))?", listing, re.DOTALL):
        try:
            found = pkgutil.resolve_name(name) if owner is None else operator.attrgetter(name)(owner)
        except (AttributeError, ImportError):
            yield f"{name} is gone"
            continue
        placed, _, named = (part.split() for part in arguments.partition("*"))
        declared = inspect.signature(found).parameters if arguments else {}
        places = [key for key, value in declared.items() if value.kind is value.POSITIONAL_OR_KEYWORD]
        if places[: len(placed)] != placed or not set(named) <= set(declared):
            yield f"{name} took ({arguments}), and now takes {inspect.signature(found)}"


def parser_of(command):
    parser = argparse.ArgumentParser()
    pkgutil.resolve_name(f"benchmark.commands.{command}").add_arguments(parser)
    return parser


def samples():
    """What has the members."""
    scenario = in_force("mechanical").replace(duration=0.02)
    texts = [text for text, members in MEMBERS.items() if "act(obs)" in members]
    return {text: controllers.make(text, scenario) for text in texts} | {
        "scenario": scenario,
        "label": scenario.state_labels[0],
        "env": envs.make(scenario).unwrapped,
        "vector env": gymnasium.make_vec("SafeTrack/Mechanical-v0"),
        "episode": benchmark.play(scenario, "sdre"),
        "played": play(scenario, controllers.make("sdre", scenario)),
        "finding": benchmark.falsify(scenario, "sdre", budget=1),
    }


@pytest.mark.slow
def test_no_public_name_has_gone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gone = list(faults(NAMES))
    for kind, sample in samples().items():
        gone += [f"{kind}: {fault}" for fault in faults(MEMBERS[kind], sample)]
    for command, flags in COMMANDS.items():
        offered = {flag for action in parser_of(command)._actions for flag in action.option_strings}
        gone += [f"{command} {flag}" for flag in flags.split() if flag not in offered]
    gone += [name for name in SCENARIOS.values() if f"SafeTrack/{name}-v0" not in gymnasium.registry]
    gone += [name for name in SCENARIOS if name not in envs.scenarios.BUILT_IN_NAMES]
    assert not gone
    # These two raise an error that names an unknown text.
    assert all(map(registry.resolve, CONTROLLER_TEXTS.split()))
    assert envs.suites.spelled(SUITE_TEXTS.split())


def test_the_reference_has_every_public_name_and_command(repo):
    """A name that is missing goes in docs/reference/."""
    pages = "".join(page.read_text("utf-8") for page in repo.glob("docs/reference/*.md"))
    shown = set()
    for name, options in re.findall(r"^::: (\S+)\n((?: .*\n)*)", pages, re.MULTILINE):
        members = "".join(re.findall(r"members: \[(.*)\]", options)).split(", ")
        shown |= {name, *(f"{name}.{member}" for member in members)}
    assert set(re.sub(r"\(.*?\)", "", NAMES, flags=re.DOTALL).split()) - shown == set()
    assert set(COMMANDS) - set(re.findall(r"^## (\w+)$", pages, re.MULTILINE)) == set()


def test_the_list_notices_a_lost_name_and_a_moved_or_lost_argument():
    wrong = "envs.made envs.lookup(values grid) envs.lookup(grid values * kind)"
    assert len(list(faults(f"envs.lookup(grid values) {wrong}"))) == 3


@pytest.mark.parametrize("command", ["tune", "train", "optimum", "falsify", "score", "fit"])
def test_a_function_has_the_flags_and_the_defaults_of_its_command(command):
    declared = inspect.signature(getattr(benchmark, command)).parameters.values()
    keywords = {p.name: p.default for p in declared if p.name != "progress"}
    actions = [action for action in parser_of(command)._actions if action.dest != "help"]
    assert keywords == {a.dest: inspect.Parameter.empty if a.required else a.default for a in actions}
