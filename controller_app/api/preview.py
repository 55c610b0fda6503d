"""Dry run of a settings change, which sends nothing to the switches."""

from dataclasses import replace

from controller_app.api import documents, health
from controller_app.api.routes import (
    InstalledRoute,
    RouteSet,
    get_pin_state,
    get_planned_rates,
    yield_to_event_loop,
)
from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.local_routes import ShortestPathRouter
from controller_app.config.name_resolution import resolve_names
from controller_app.controller import ControllerCore
from controller_app.event_loop import EventLoop
from controller_app.model.jobs import SolveJob
from controller_app.model.settings import ControllerSettings
from controller_app.planning.solver_process import SolverProcess
from controller_app.topology.capacities import build_link_statuses, build_topology
from splitcore import SolverError


def preview_settings(
    loop: EventLoop, solver: SolverProcess, settings: ControllerSettings, before: RouteSet
) -> str:
    """Return the plan that `settings` would give, with the pairs whose split would change."""

    names = loop.call_in_loop(lambda controller: controller.event_log.names)
    settings = resolve_names(settings, names)

    def prepare_job(controller: ControllerCore) -> tuple[RoutingIntent, SolveJob]:
        degraded_links = controller.term.observer.inspector.degraded_links.by_arc
        links = build_link_statuses(
            controller.discovery, settings, controller.shaper_rates, degraded_links
        )
        topology = build_topology(controller.discovery, links)
        intent = replace(controller.intent, settings=settings, topology=topology)
        return intent, controller.build_solve_job(intent)

    intent, job = loop.call_in_loop(prepare_job)
    solved = solver.solve_job(job)
    if solved.outcome is None:
        raise SolverError(solved.error)
    intent = replace(intent, planned=solved.outcome.merge_splits(job, intent.planned))
    rates = get_planned_rates(job.demands, solved.outcome.rates)
    routes = []
    for source in intent.edge_switches:
        yield_to_event_loop()
        paths = ShortestPathRouter(source, intent.topology, intent.graph)
        for target in (target for target in intent.edge_switches if target != source):
            pair = (source, target)
            split = intent.select_split(paths, target)
            state = get_pin_state(settings, pair, split)
            routes.append(InstalledRoute(pair, rates.get(pair, 0.0), split, pin=state))
    after = RouteSet(routes, list(rates), intent.topology.capacity)
    old = {route.pair: route.split for route in before.routes}
    changed = [route.pair for route in after.routes if route.split != old.get(route.pair)]
    header = documents.build_plan_header(settings, solved.outcome, after) | {
        "preview": True,
        "utilisation_now": before.utilization,
        "changes": [{"src": src, "dst": dst} for src, dst in changed],
        "warnings": [
            names.substitute_names(warning.format_text())
            for warning in (*solved.outcome.warnings, *health.iter_overload_warnings(after))
        ],
    }
    return documents.encode_plan(header, (route.to_dict() for route in after.routes))
