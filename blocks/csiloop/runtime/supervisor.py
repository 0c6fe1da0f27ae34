"""Runs parts in processes of their own, and finds the first cause when one fails."""

import contextlib
import time
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from typing import Any

from csiloop.errors import RunError, one_line
from csiloop.runtime.children import Child, receive, send
from csiloop.runtime.remote import PeerError
from csiloop.runtime.scheduler import Plan, Results, Scheduler, StallError
from csiloop.runtime.status import Status

_POLL_SECONDS = 0.1
# How long the other parts get to report, once one has failed or the user has interrupted.
_GRACE_SECONDS = 2.0


def supervise(
    plan: Plan,
    parts: list[str],
    status: Status,
    each_pass: Callable[[], None],
    remove_sockets: Callable[[], None],
) -> Results:
    """Run each of `parts` in a child process and return their blocks' results."""
    children: list[Child] = []
    try:
        for part in parts:
            children.append(Child(part, _job(plan, part, status), remove_sockets))
        return _collect(children, plan, status, each_pass)
    finally:
        for child in children:
            child.end()


def _job(plan: Plan, part: str, status: Status) -> Callable[[Connection], None]:
    def job(pipe: Connection) -> None:
        def wait_for_the_others() -> None:
            send(pipe, ["bound", None])
            pipe.recv_bytes()

        try:
            results = Scheduler(plan, part, status).run(wait_for_the_others, lambda: None)
            send(pipe, ["results", results])
        except (PeerError, StallError) as error:
            send(pipe, ["secondhand", str(error)])
        except RunError as error:
            send(pipe, ["failed", str(error)])
        except BaseException as error:
            send(pipe, ["failed", f"{_named(plan, part)} failed: {one_line(error)}"])

    return job


def _collect(
    children: list[Child], plan: Plan, status: Status, each_pass: Callable[[], None]
) -> Results:
    running = {child.pipe: child for child in children}
    unbound = set(running)
    results: Results = {}
    causes: dict[str, list[str]] = {"failed": [], "secondhand": []}
    deadline = None
    starting_polls = 0
    while running and (deadline is None or time.monotonic() < deadline):
        arrived = wait(list(running), _POLL_SECONDS)
        for pipe in [pipe for pipe in running if pipe in arrived]:
            kind, content = _next_message(running[pipe], plan)
            if kind == "bound":
                unbound.remove(pipe)
                if not unbound:
                    _release(children)
                continue
            del running[pipe]
            if kind == "results":
                results |= content
            else:
                causes[kind].append(content)
        if causes["failed"]:
            # The others get to stop in order, so that a recorder can close its files.
            status.stop()
            if unbound:
                break
        starting_polls += bool(unbound and not arrived)
        if starting_polls * _POLL_SECONDS >= plan.timeout:
            raise _silent([running[pipe] for pipe in unbound], plan)
        if deadline is None and (causes["secondhand"] or status.stopping):
            deadline = time.monotonic() + _GRACE_SECONDS
        each_pass()
    if causes["failed"]:
        raise RunError(causes["failed"][0])
    if causes["secondhand"] and not status.stopping:
        raise (
            _silent(list(running.values()), plan) if running else RunError(causes["secondhand"][0])
        )
    return results


def _next_message(child: Child, plan: Plan) -> tuple[str, Any]:
    try:
        return receive(child.pipe)
    except (EOFError, OSError):
        return "failed", f"the process of {_named(plan, child.name)} {child.end()}"


def _release(children: list[Child]) -> None:
    for child in children:
        # A child that has died shows in the next poll.
        with contextlib.suppress(OSError):
            child.pipe.send_bytes(b"go")


def _silent(children: list[Child], plan: Plan) -> RunError:
    return RunError(
        f"{_named(plan, *(child.name for child in children))} does not respond; "
        f"if it is only slow, raise --timeout from {plan.timeout:g} s"
    )


def _named(plan: Plan, *parts: str) -> str:
    return "block " + ", ".join(f"'{block.name}'" for block in plan.blocks_of(*parts))
