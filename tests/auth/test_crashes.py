"""Real processes, killed before each of their writes in turn, and racing each other."""

import errno
import itertools
import os
import shutil
import traceback

import pytest

from sdrskg.auth import NodeState, RecordedPuf, VerifierStore, enroll, make_refill
from sdrskg.auth.database import Database
from sdrskg.errors import InputError
from tests.auth.devices import answers, are_disjoint, new_ticket, noisy_reads, random_cells, spend_all

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
PUF = RecordedPuf(noisy_reads(random_cells(1, 2048)))
KILLED, FAILED = 70, 71


def start(work):
    if process := os.fork():
        return process
    try:
        os._exit(int(work() or 0))
    except BaseException:
        traceback.print_exc()
        os._exit(FAILED)


def exit_code(process):
    return os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])


def die_at(step):
    """From now on, end this process without any cleaning up just before its write number `step`."""
    steps = itertools.count()

    def fatal(function, writes=lambda *_: True):
        def call(*arguments, **options):
            if writes(*arguments) and next(steps) == step:
                os._exit(KILLED)
            return function(*arguments, **options)

        return call

    for name in ("fsync", "link", "replace", "unlink", "mkdir"):
        setattr(os, name, fatal(getattr(os, name)))
    Database.rows = fatal(Database.rows, lambda _, sql, *__: sql.startswith(("COMMIT", "INSERT", "UPDATE", "DELETE")))


def crashes(tmp_path, work):
    """Copies of tmp_path/start on which `work` was killed at each step, and last one on which it finished."""
    for step in itertools.count():
        folder = shutil.copytree(tmp_path / "start", tmp_path / str(step))
        code = exit_code(start(lambda: die_at(step) or work(folder)))  # noqa: B023
        assert code in (0, KILLED)
        yield folder
        if code == 0:
            assert step > 5
            return


@pytest.fixture
def enrolled(tmp_path):
    enroll("node", PUF, tmp_path / "start/alice", tmp_path / "start/bob", 2)
    with NodeState(tmp_path / "start/alice") as state, VerifierStore(tmp_path / "start/bob") as store:
        crp, ticket = store.challenge(state.node_id), new_ticket()
        assert answers(PUF, crp, state)  # also loads the decoder, once for all children
        assert store.spend(state.node_id, crp, ticket)
        state.keep_tickets([ticket])
        return state.node_id, ticket


def test_a_killed_enrolment_has_either_worked_or_can_be_repeated(tmp_path, enrolled):
    def work(folder):
        enroll("new", PUF, folder / "carol", folder / "dave", 1)

    for folder in crashes(tmp_path, work):
        try:
            work(folder)
        except InputError as error:
            assert "holds the enrolled node" in str(error)
        with NodeState(folder / "carol") as state, VerifierStore(folder / "dave") as store:
            assert answers(PUF, store.challenge(state.node_id), state)
            assert len(store.nodes()) == 1


def test_after_a_killed_link_one_ticket_works_and_no_cell_is_given_out_twice(tmp_path, enrolled):
    node_id, ticket = enrolled

    def work(folder):
        state, store, following = NodeState(folder / "alice"), VerifierStore(folder / "bob"), new_ticket()
        refill = make_refill(PUF, state, 1)
        state.spend(following, ticket)
        assert store.spend(node_id, ticket, following)
        store.add_refill(node_id, refill)
        state.confirm_ticket(following)
        state.confirm_refill()

    for folder in crashes(tmp_path, work):
        with NodeState(folder / "alice") as state, VerifierStore(folder / "bob") as store:
            assert sum(store.find_ticket(held.id) == (node_id, held) for held in state.tickets) == 1
            store.add_refill(node_id, make_refill(PUF, state, 1))  # the unconfirmed one, if there is one
            state.confirm_refill()
            assert store.add_refill(node_id, make_refill(PUF, state, 1)) == 1
            crps = spend_all(store, node_id)
            assert are_disjoint(crps)
            assert all(answers(PUF, crp, state) for crp in crps)


@pytest.mark.parametrize("same_file_system", [True, False])
def test_a_message_arrives_exactly_once_wherever_the_verifier_is_killed(tmp_path, same_file_system, monkeypatch):
    def no_link(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    def work(folder, name="first"):
        with VerifierStore(folder / "bob") as store:
            spool = store.receive(b"node", b"id")
            spool.write(b"payload")
            spool.commit()
            for message in store.waiting():
                assert store.hand_over(message, folder / name)

    if not same_file_system:
        monkeypatch.setattr(os, "link", no_link)
    VerifierStore(tmp_path / "start/bob", create=True).close()
    for folder in crashes(tmp_path, work):
        work(folder, "second")
        assert [path.read_bytes() for path in folder.iterdir() if path.is_file()] == [b"payload"]


def test_racing_verifiers_never_both_accept_a_ticket_or_hand_over_a_message(tmp_path, enrolled):
    node_id, ticket = enrolled
    folder = tmp_path / "start/bob"

    def race(work):
        gate, opener = os.pipe()

        def run():
            store = VerifierStore(folder)
            os.read(gate, 1)
            return work(store)

        processes = [start(run) for _ in range(3)]
        os.write(opener, b"123")
        codes = sorted(map(exit_code, processes))
        os.close(gate), os.close(opener)
        return codes

    for number in range(6):
        following = new_ticket()
        assert race(lambda store: store.spend(node_id, ticket, following)) == [0, 0, 1]  # noqa: B023
        ticket, out = following, tmp_path / f"out {number}"
        out.mkdir()
        with VerifierStore(folder) as store:
            assert store.receive(node_id, ticket.id).commit()
            (message,) = store.waiting()
        assert race(lambda store: store.hand_over(message, out / str(os.getpid()))) == [0, 0, 1]  # noqa: B023
        assert len(list(out.iterdir())) == 1
