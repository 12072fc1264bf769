"""Epochs, plans and the ledger."""

import pytest

from controlplane.store import history, ledger
from controlplane.store.errors import StoreError
from controlplane.store.history import StoredNode
from controlplane.store.ledger import MAX_MICROS, NODE, SERVICE, Account
from tests.store.records import AWKWARD, commit, plan

A, N = Account(SERVICE, "a"), Account(NODE, "n")


def numbers(run, pool="p"):
    return [epoch.number for epoch in run(history.read_epochs, pool, 0, 1000)][::-1]


def plans(run, epochs):
    found = {number: run(history.read_plan, "p", number) for number in epochs}
    assert all(pair[0].number == number for number, pair in found.items() if pair)
    return [pair and pair[1] for pair in found.values()]


def page(run, kind="", name="", after=0):
    return run(ledger.read, "p", kind, name, after)


def test_an_epoch_reads_back_as_it_was_committed(run):
    assert run(history.read_plan, "p", 0) is None
    first = commit(run, 1, nodes={"n": StoredNode("1", b"\0"), "m": StoredNode("1", b"")})
    second = commit(run, 2**40, planned_in=1, nodes={"n": StoredNode("2", b"\xff")})
    assert run(history.read_epochs, "p", 0, 10) == [second, first]
    assert run(history.read_epochs, "p", second.number, 10) == [first]
    assert run(history.read_plan, "p", 0) == (second, plan(1))
    assert run(history.read_plan, "p", 2) is None
    assert run(history.read_nodes, "p") == {
        "n": StoredNode("2", b"\xff"),
        "m": StoredNode("1", b""),
    }


def test_a_commit_is_whole_or_not_at_all_and_never_twice(run):
    commit(run, 1)
    with pytest.raises(StoreError):
        commit(run, 1)
    with pytest.raises(StoreError):  # Fails at the ledger, which is written last.
        commit(run, 2, nodes={"n": StoredNode("", b"")}, micros={Account(SERVICE, None): 1})
    assert (numbers(run), run(history.read_nodes, "p")) == ([1], {})
    assert page(run).totals == {N: 3, A: 10}


def test_pruning_by_age_keeps_the_plans_of_kept_epochs_and_the_totals(run):
    for number, planned_in in enumerate([1, 2, 2, 2, 5, 5], 1):
        commit(run, number, planned_in)
    commit(run, 1, pool="other")
    commit(run, 2, pool="other")
    assert not run(history.prune, "p", 3.5, 100)
    assert numbers(run) == [4, 5, 6]
    assert plans(run, [3, 4, 5, 6]) == [None, plan(2), plan(5), plan(5)]
    assert {entry.epoch for entry in page(run).entries} == {4, 5, 6}

    run(history.prune, "p", 1e9, 100)
    assert (numbers(run), plans(run, [6])) == ([6], [plan(5)])
    assert run(lambda c: c.exec_driver_sql("SELECT count(*) FROM plans").scalar()) == 1 + 2
    assert page(run).totals == {N: 18, A: 60}
    assert numbers(run, "other") == [1, 2]


def test_pruning_by_count_drops_plans_and_no_epoch(run):
    for number, planned_in in enumerate([1, 2, 3, 3], 1):
        commit(run, number, planned_in)
    run(history.prune, "p", 0, 2)
    assert plans(run, [1, 2, 3, 4]) == [None, plan(2), plan(3), plan(3)]
    run(history.prune, "p", 0, 1)
    assert plans(run, [1, 2, 3, 4]) == [None, None, plan(3), plan(3)]
    assert numbers(run) == [1, 2, 3, 4]


def test_a_long_backlog_is_pruned_in_steps(run, monkeypatch):
    monkeypatch.setattr(history, "PRUNED_AT_ONCE", 3)
    for number in range(1, 9):
        commit(run, number)
    steps = [(run(history.prune, "p", 1e9, 100), numbers(run)[0]) for _ in range(3)]
    assert steps == [(True, 4), (True, 7), (False, 8)]


def test_one_epoch_with_a_wrong_clock_does_not_take_the_history_with_it(run):
    for number, time in enumerate([100, 200, 5, 400], 1):
        commit(run, number, time=time)
    run(history.prune, "p", 150, 100)
    assert numbers(run) == [2, 3, 4]


@pytest.mark.parametrize(("kind", "name"), [("", ""), (SERVICE, ""), ("", "a"), (NODE, "a")])
def test_pages_hold_whole_epochs_and_every_entry_once(run, monkeypatch, kind, name):
    monkeypatch.setattr(ledger, "PAGE_ENTRIES", 4)
    accounts = sorted([A, N, Account(NODE, "a")])
    for number in range(1, 8):
        commit(run, number, micros=dict.fromkeys(accounts, number))
    commit(run, 1, pool="other")
    pages = [page(run, kind, name)]
    while pages[-1].next_after_epoch:
        pages.append(page(run, kind, name, pages[-1].next_after_epoch))
    wanted = [a for a in accounts if kind in ("", a.kind) and name in ("", a.name)]
    assert len(pages) > 1
    assert [entry for each in pages for entry in each.entries] == [
        (number, number, account, number) for number in range(1, 8) for account in wanted
    ]
    assert pages[-1].totals == dict.fromkeys(wanted, 28)


def test_accounts_stay_text_and_apart(run):
    micros = {Account(SERVICE, name): index for index, name in enumerate(AWKWARD, 1)}
    commit(run, 1, micros=micros)
    assert list(page(run).totals.items()) == sorted(micros.items())
    for account, amount in micros.items():
        assert page(run, SERVICE, account.name).entries == [(1, 1, account, amount)]


def test_a_total_stops_at_its_limit_and_epochs_go_on(run):
    for number in (1, 2, 3):
        commit(run, number, micros={A: MAX_MICROS - 1, N: 2**40})
    assert page(run).totals == {A: MAX_MICROS, N: 3 * 2**40}
