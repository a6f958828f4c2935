"""Which stages a fit has. Every choice among the features of a model is made here."""

from __future__ import annotations

from dataclasses import replace

from jaxglm.engine.solvers.tolerances import TOLERANCES
from jaxglm.estimators import actions, lasso_cv, shrink_cv
from jaxglm.estimators.custom import actions as custom
from jaxglm.estimators.custom.many_starts import climb_all
from jaxglm.estimators.glm import actions as glm
from jaxglm.estimators.glm.dispersion import estimated_dispersion_names
from jaxglm.estimators.refusals import check_combination
from jaxglm.estimators.stages import Action, Function, Stage, Trial
from jaxglm.problem.mixed_solve import Integration
from jaxglm.spec.glm import DISPERSION, MEAN, GLMSpec
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.options import FitOptions
from jaxglm.spec.spec import Spec

_LASSOS = ("lasso", "fuse")


def stages_for(spec: Spec, options: FitOptions) -> list[Stage]:
    """The stages of a fit, the first of which sets it up; or a `FormulaError` if its features clash."""
    check_combination(spec, options)
    chooses = bool(spec.smooth_names) and (options.smoothing is None or options.smoothing.is_partial)
    stages = []

    # Ridges are tuned without the lassos, one after another and twice over.
    ridges = spec.cross_validated("shrink")
    for ridge in ridges * min(len(ridges), 2):
        stages += _fit(spec, options, Trial(_LASSOS if spec.has_lasso else ()), chooses)
        stages.append(_tuning(stages[-1], shrink_cv.Tuning(ridge)))

    # Lassos are scaled together along a path, and then each by itself.
    lassos = spec.cross_validated(*_LASSOS)
    rounds = [lassos, *((term,) for term in lassos if len(lassos) > 1)] if lassos else []
    for number, terms in enumerate(rounds):
        stages += _fit(spec, options, Trial(flat=terms), chooses, has_chosen=number > 0)
        stages.append(_tuning(stages[-1], lasso_cv.Tuning(terms)))

    return stages + _fit(spec, options, Trial(), chooses, has_chosen=bool(rounds))


def _tuning(last: Stage, solver: Action) -> Stage:
    return Stage("cross-validation", solver, last.varying, last.function, start=(actions.where_left,))


def _fit(
    spec: Spec, options: FitOptions, trial: Trial, chooses: bool, has_chosen: bool = False
) -> list[Stage]:
    """The stages from setting a model up to its maximum. Those may have to choose the smooths' strengths."""
    model = trial.of(spec)
    stages = []
    if chooses and not has_chosen and (model.bounds or model.monotone or model.has_lasso):
        # The marginal likelihood needs a mode that nothing pins, so the strengths are chosen without these.
        free = Trial(without=("bounds", "monotone", *_LASSOS))
        stages = _fit(spec, options, free, chooses)
        # Nothing after the last marginal likelihood bears on the strengths.
        while stages[-1].integration == Integration():
            stages.pop()
        has_chosen = True
    holds = chooses and has_chosen
    stages.append(Stage("set-up", actions.set_up_with_strengths if holds else actions.set_up, trial=trial))
    if isinstance(model, GLMSpec):
        return stages + _glm_stages(model, options, chooses and not holds)
    assert isinstance(model, LikelihoodSpec)
    within = _custom_stages(model, options, chooses and not holds)
    return stages + (within if options.starts is None else [_from_many_starts(within, trial)])


def _from_many_starts(within: list[Stage], trial: Trial) -> Stage:
    """The stage that runs these from the best of many starts. It integrates out whatever they do."""
    integrations = [stage.integration for stage in within if stage.integration != Integration()]
    integration = integrations[-1] if integrations else Integration()
    return Stage("starts", climb_all, within[0].varying, "density", integration, (), tuple(within), trial)


def _custom_stages(spec: LikelihoodSpec, options: FitOptions, chooses: bool) -> list[Stage]:
    varying = (*spec.formulas, *(name for name, param in spec.params.items() if not param.fixed))
    plain = Stage("likelihood", actions.climb, varying, advice=custom.ADVICE)
    stages = [Stage("start", custom.find_start, varying)]
    if chooses:
        stages.append(Stage("working strengths", actions.working_strengths, varying, within=(plain,)))
    if spec.has_random_effects:
        without = replace(plain, solver=actions.try_climbing, max_iterations=TOLERANCES.iterations)
        mixed = replace(plain, start=(actions.first_variances,))
        return [*stages, without, _mixed(mixed, spec, options)]
    if chooses:
        stages.append(_strengths(plain, custom.likeliest_strengths, options))
    return [*stages, _as_asked(plain, options)]


def _glm_stages(spec: GLMSpec, options: FitOptions, chooses: bool) -> list[Stage]:
    """First the mean at a fixed dispersion, and then whatever of φ, p and the extra zeros is estimated."""
    rough = _mean_and_dispersion(spec, FitOptions())
    stages = [Stage("start", glm.find_start, (MEAN,), "kernel")]
    if chooses:
        function: Function = "kernel" if spec.has_deviance and spec.dispersion is None else "density"
        working = Stage("working strengths", actions.working_strengths, tuple(spec.formulas), function)
        stages.append(replace(working, start=(glm.rough_scale,), within=rough))
    if spec.has_random_effects:
        return [*stages, rough[0], *_glm_with_random_effects(spec, options, rough[-1])]

    final = _mean_and_dispersion(spec, options)
    if chooses:
        stages.append(_strengths(rough[-1], glm.likeliest_strengths, options))
        # That leaves the mean and the dispersion near their joint maximum.
        if len(final) > 1:
            solver = glm.climb_on if spec.has_deviance else final[-1].solver
            final = (replace(final[-1], solver=solver, start=(actions.where_left,), within=final),)
    stages += final
    if options.reml and not spec.smooth_names:
        reml = replace(final[-1], name="reml", solver=glm.climb_restricted, start=(actions.where_left,))
        stages.append(replace(reml, integration=Integration(reml=True), optimizer="newton"))
    if spec.has_moment_scale or (spec.scale != "ml" and final[-1].function == "kernel"):
        stages.append(Stage("reported scale", glm.report_scale, (MEAN,), "kernel"))
    return stages


def _mean_and_dispersion(spec: GLMSpec, options: FitOptions) -> tuple[Stage, ...]:
    estimated = estimated_dispersion_names(spec)
    mean = Stage("mean", actions.climb, (MEAN,), "kernel", advice=glm.MEAN_ADVICE)
    if spec.is_penalised:
        # A penalty is weighed against the log-likelihood at the scale in use.
        in_turns = spec.has_moment_scale and not estimated
        solver = glm.climb_with_moment_scale if in_turns else actions.climb
        mean = replace(mean, solver=solver, start=(glm.penalty_scale,))
    joint = _as_asked(Stage("joint", glm.climb_dispersion, (MEAN, *estimated)), options)
    if not spec.has_deviance:
        start = (glm.first_dispersion, glm.usable_values)
        joint = replace(joint, solver=glm.climb_within_bounds, start=start, advice=glm.joint_advice(spec))
        return mean, joint

    mean = _as_asked(mean, options)
    joint = replace(joint, start=(glm.moment_dispersion,), advice=glm.DISPERSION_ADVICE)
    is_constant_scale = spec.dispersion is None and spec.family.dispersion == "scale"
    if estimated == [DISPERSION] and is_constant_scale and not (options.reml or spec.is_penalised):
        # Such a scale does not move the mean's estimates.
        return mean, replace(joint, name="scale", varying=(DISPERSION,), optimizer="newton")
    return (mean, joint) if estimated else (mean,)


def _glm_with_random_effects(spec: GLMSpec, options: FitOptions, plain: Stage) -> list[Stage]:
    estimated = estimated_dispersion_names(spec)
    stages = []
    start: tuple[Action, ...] = (glm.first_dispersion, actions.given_values, glm.first_variances)
    varying = (MEAN, *estimated)
    needs_joint_start = spec.family.estimates_power or spec.dispersion is not None or not spec.has_deviance
    if needs_joint_start and not options.fixed_cells:
        stages.append(Stage("joint", glm.try_within_bounds, varying, start=start[:1]))
        start = start[1:]
    advice = glm.joint_advice(spec) if spec.truncated else ""
    mixed = Stage("joint", glm.climb_within_bounds, varying, plain.function, start=start, advice=advice)
    return [*stages, _mixed(mixed, spec, options)]


def _as_asked(stage: Stage, options: FitOptions) -> Stage:
    """The stage with the user's optimiser and limit, which are not for one that gives only a start."""
    return replace(stage, optimizer=options.optimizer, max_iterations=options.max_iterations)


def _strengths(plain: Stage, solver: Action, options: FitOptions) -> Stage:
    integration = Integration(smooths=True, reml=options.reml)
    return Stage("strengths", solver, plain.varying, plain.function, integration, (actions.where_left,))


def _mixed(stage: Stage, spec: Spec, options: FitOptions) -> Stage:
    """The stage with the random effects integrated out. Quadrature cannot take the smooths along."""
    smooths = bool(spec.smooth_names) and options.quadrature in ("auto", 1)
    integration = Integration(True, smooths, options.reml, options.quadrature)
    return _as_asked(replace(stage, name="random effects", integration=integration), options)
