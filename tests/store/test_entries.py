"""What calls put in the store: entries, the record of calls, and tokens."""

import time

import pytest

from controlplane.store import calls, entries, history, schema, tokens
from controlplane.store.calls import Call
from controlplane.store.entries import Edit
from controlplane.store.errors import StoreError
from controlplane.store.history import StoredNode
from controlplane.store.tokens import Role, Token
from edgemarket.internal.schema import InputError
from tests.store.records import AWKWARD, commit

CALL = Call("me", "PutService")


def put(run, documents, pool="p", call=CALL, **details):
    edit = Edit("target", {("buyer", key): value for key, value in documents.items()}, **details)
    run(entries.apply, pool, edit, call, run(entries.last_position, pool))


def stored(run, pool="p"):
    return [(key, document) for (_, key), document in run(entries.read_entries, pool).items()]


def test_an_entry_keeps_its_place_until_it_is_deleted(run):
    put(run, {"z": {"v": 1}, "m": {"v": 2}, "a": {"v": 3}})
    put(run, {"m": {"v": 9}}, pool="other")
    put(run, {"b": {"v": 4}, "z": {"v": 0.1}, "m": None, "never": None})
    put(run, {"m": {"v": 5}})
    assert stored(run) == [("z", {"v": 0.1}), ("a", {"v": 3}), ("b", {"v": 4}), ("m", {"v": 5})]
    assert stored(run, "other") == [("m", {"v": 9})]


def test_ids_stay_text(run):
    documents = {name: {"label": f"{name}\0"} for name in [*AWKWARD, "🙂" * 128]}
    put(run, documents, pool=AWKWARD[0])
    put(run, {AWKWARD[1]: None}, pool=AWKWARD[0])
    del documents[AWKWARD[1]]
    assert stored(run, AWKWARD[0]) == list(documents.items())


def test_a_pool_keeps_its_mechanism(run):
    run(entries.register_pool, "p", "market")
    run(entries.register_pool, "p", "market")
    with pytest.raises(InputError, match="stored as a market pool"):
        run(entries.register_pool, "p", "pricing")


def test_forgetting_a_node_leaves_its_namesake_in_another_pool(run):
    for pool in "pq":
        commit(run, 1, pool=pool, nodes={"n": StoredNode("{}", b"")})
    put(run, {}, forgotten_node="n")
    assert [list(run(history.read_nodes, pool)) for pool in "pq"] == [[], ["n"]]


def test_a_call_is_remembered_by_caller_and_id_and_cannot_take_effect_twice(run):
    call = Call("me", "PutService", "r1", "digest")
    assert not run(calls.already_done, call)
    put(run, {"a": {"v": 1}}, call=call)
    assert run(calls.already_done, call)
    assert not run(calls.already_done, Call("you", "PutService", "r1", "digest"))
    with pytest.raises(InputError, match="request_id"):
        run(calls.already_done, Call("me", "PutService", "r1", "another digest"))
    with pytest.raises(StoreError):
        put(run, {"a": {"v": 2}}, call=call)
    assert stored(run) == [("a", {"v": 1})]
    assert len(run(calls.read_audit, 0, 10)) == 1


def test_the_audit_log_pages_backwards_and_its_numbers_survive_pruning(run):
    for number in range(5):
        put(run, {}, call=Call("me", "PutService", f"r{number}"), detail=AWKWARD[number])
    assert [(e.number, e.detail) for e in run(calls.read_audit, 4, 2)] == [
        (3, AWKWARD[2]),
        (2, AWKWARD[1]),
    ]
    old, recent = (Call("me", "PutService", request_id) for request_id in ("r0", "r1"))
    aging = schema.calls.update().where(schema.calls.c.key == old.key)
    run(lambda c: c.execute(aging.values(time=time.time() - calls.REMEMBERED_S - 1)))
    run(calls.prune, time.time() + 1)
    put(run, {})
    assert [entry.number for entry in run(calls.read_audit, 0, 10)] == [6, 5]
    assert [run(calls.already_done, call) for call in (old, recent)] == [False, True]


def test_a_token_is_found_by_its_digest_and_revoked_once(run):
    secret = run(tokens.create, Token(AWKWARD[0], Role.SERVICE, "p", (AWKWARD[3],)), CALL)
    token = run(tokens.read_all)[tokens.digest(secret)]
    assert (token.name, token.services, token.revoked) == (AWKWARD[0], (AWKWARD[3],), None)
    assert secret not in str(run(lambda c: c.execute(schema.tokens.select()).all()))
    revoked = [run(tokens.revoke, name, CALL) for name in (token.name, token.name, "%")]
    assert revoked == [True, True, False]
    assert run(tokens.read_all)[tokens.digest(secret)].revoked
    assert len(run(calls.read_audit, 0, 10)) == 2
    with pytest.raises(InputError, match="is taken"):
        run(tokens.create, Token(token.name, Role.VIEWER), CALL)
