"""Triggers on schedules and on events."""

from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

from local_mode import seconds_of
from manifests import echo, handler_pool, step, task, template, trigger, workflow

NOTE = template("note", echo("fired", "${params.value}"), params={"value": None})


def on_upload(value="${event}", name="trigger", paused=False, **event):
    return trigger("note", name, params={"value": value}, paused=paused, event={"name": "uploaded", **event})


def fired(local):
    return [note.value for note in local.notes(step="fired")]


def run_with_events(local, events, *triggers):
    """Emits the events from a run. The local mode exits once that run has ended and no Trigger holds an event back."""
    sender = workflow(task("send", "emit", {"name": "uploaded", "events": events}))
    return local.run(handler_pool(), NOTE, *triggers, sender)


def test_a_schedule_makes_one_run_for_each_of_its_times(local):
    local.start(
        handler_pool(), NOTE, trigger("note", params={"value": "${event.time}"}, cron={"schedule": "* * * * * *"})
    )
    notes = local.wait_for_notes(3, step="fired")
    local.interrupt()
    assert all(seconds_of(before.value) < seconds_of(after.value) for before, after in pairwise(notes))
    assert all(note.time >= seconds_of(note.value) for note in notes)


def test_a_schedule_is_read_in_its_time_zone(local):
    now = datetime.now(ZoneInfo("Asia/Tokyo"))
    schedule = f"* * {now.hour},{(now + timedelta(hours=1)).hour} * * *"
    zones = {"tokyo": "Asia/Tokyo", "utc": None}
    triggers = [
        trigger("note", name, params={"value": name}, cron={"schedule": schedule, "timeZone": zone})
        for name, zone in zones.items()
    ]
    local.start(handler_pool(), NOTE, *triggers)
    local.wait_for_notes(2, step="fired")
    local.interrupt()
    assert set(fired(local)) == {"tokyo"}


def test_each_event_that_passes_the_filter_makes_one_run(local):
    events = [{"size": 1}, {"size": 0}, {"no-size": 1}, {"size": 2}, {"size": 2}]
    result = run_with_events(local, events, on_upload("${event.size}", filter="${event.size > 0}"))
    assert fired(local) == [1, 2, 2]
    assert len(result.workflows) == 4


def test_a_paused_trigger_lets_events_pass(local):
    run_with_events(local, [1], on_upload("paused", "paused", paused=True), on_upload("live", "live"))
    assert fired(local) == ["live"]


def test_the_plugin_can_send_the_event(local):
    local.start(handler_pool(), NOTE, on_upload())
    local.wait_for_note("setup")
    local.tell("emit", "uploaded", {"folder": "june"})
    local.wait_for_note(step="fired")
    local.interrupt()
    assert fired(local) == [{"folder": "june"}]


def test_a_debounce_fires_once_for_each_key_with_its_last_event(local):
    events = [{"folder": folder, "n": n} for n, folder in enumerate("abaab")]
    run_with_events(local, events, on_upload("${event.n}", debounce={"key": "${event.folder}", "period": "3s"}))
    assert sorted(fired(local)) == [3, 4]
    assert local.notes(step="fired")[0].time - local.notes(step="send")[0].time > 2.99


def test_a_debounce_fires_at_its_max_without_quiet(local):
    run_with_events(local, [1], on_upload(debounce={"period": "1h", "max": "500ms"}))
    assert fired(local) == [1]


def test_a_batch_fires_when_full_and_the_rest_at_its_timeout(local):
    events = [{"key": key, "n": n} for n, key in enumerate("aabaaa")]
    batch = {"key": "${event.key}", "size": 2, "timeout": "3s"}
    run_with_events(local, events, on_upload("${events.map(it, it.n)}", batch=batch))
    assert fired(local)[:2] == [[0, 1], [3, 4]]
    assert sorted(fired(local)[2:]) == [[2], [5]]


def test_a_batch_of_large_events_fires_early_and_loses_none(local):
    each = task("send", "make", {"size": 60_000, "to": "event"}, forEach=list(range(30)))
    gather = on_upload("${size(events)}", batch={"size": 1000, "timeout": "2s"})
    gather["spec"]["event"]["name"] = "made"
    local.run(handler_pool(), NOTE, gather, workflow(each))
    assert sum(fired(local)) == 30
    assert max(fired(local)) < 10


def test_a_firing_whose_template_is_missing_fails_and_names_it(local):
    sender = workflow(task("send", "emit", {"name": "uploaded", "events": [1]}))
    result = local.run(handler_pool(), on_upload(), sender, code=1)
    assert 'there is no WorkflowTemplate named "note"' in result.stderr


def test_one_event_both_fires_a_trigger_and_ends_a_wait(local):
    waiter = workflow(step("wait", waitFor={"event": "uploaded"}), name="waiter")
    assert run_with_events(local, [7], on_upload(), waiter).output("wait", "waiter") == 7
    assert fired(local) == [7]
