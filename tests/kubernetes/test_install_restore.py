"""The Workflows are restored without their history, or the history without its Workflows."""

from cluster_support.installer import Installer
from cluster_support.manifests import pool, step, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness


def test_a_run_whose_history_is_gone_fails_and_nothing_runs_again(
    namespace: Namespace, witness: Witness, release: Release
) -> None:
    namespace.apply(pool("cpu"), workflow("finished", "none", step("work")))
    namespace.wait_for_success("finished")
    namespace.apply(write_then_read("running", "hard"))
    start = witness.wait_for_start("running", "write")
    namespace.wait_until("workflow", "running", phase="Running")

    release.stop_nats()
    Installer(release).erase_history()
    release.start_nats()

    namespace.wait_until("workflow", "running", phase="Failed", reason="HistoryLost")
    wait_for("its step to be stopped", lambda: not witness.is_alive(start))
    namespace.apply(workflow("next", "hard", step("work")))
    namespace.wait_for_success("next")
    assert namespace.status("workflow", "finished")["phase"] == "Succeeded"
    assert [it.run for it in witness.starts()] == ["finished", "running", "next"]


def test_a_finished_workflow_that_is_restored_without_its_status_never_runs(
    namespace: Namespace, witness: Witness, release: Release
) -> None:
    namespace.apply(pool("cpu"), workflow("finished", "none", step("work")))
    (saved,) = wait_for("the run's label", lambda: namespace.items("workflows", "--selector=limpet.dev/finished"))
    namespace.kubectl("delete", "workflow", "finished")
    metadata = {key: saved["metadata"][key] for key in ("name", "labels")}
    namespace.apply({"metadata": metadata, **{key: saved[key] for key in ("apiVersion", "kind", "spec")}})

    # Runs start in order of creation, so the success of a later run shows that the restored one was skipped.
    namespace.apply(workflow("later", "none", step("work")))
    namespace.wait_for_success("later")
    release.restart_operator()
    namespace.apply(workflow("after-restart", "none", step("work")))
    namespace.wait_for_success("after-restart")
    assert [it.run for it in witness.starts()] == ["finished", "later", "after-restart"]
