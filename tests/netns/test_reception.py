from netns.results.reception import Reception
from netns.run.traffic import Stream, arrival, headers_size
from netns.topology.file import load
from netns.topology.steps import MIN_SIZE


def test_a_receiver_detects_loss_and_duplicates_from_sequence_numbers():
    plan = load("demo").plan
    camera, reception = plan.nodes["camera"].address, Reception(plan)
    rtp = Stream(id=7, host="camera", destination=0)
    plain = Stream(id=8, host="camera", destination=0, rtp=False)

    reception.record(arrival(1, camera, rtp.payload(n, 1.0), 1.004) for n in (5, 6, 9, 8, 8))
    reception.record([arrival(1, camera, plain.payload(70_000, 1.0), 1.001)])
    reception.record(arrival(1, 0xC0000201, payload, 2.0) for payload in (b"", b"hello" * 20))

    assert reception.totals() == [
        {"source": "camera", "received": 4, "lost": 1, "duplicates": 1, "delay_ms": 4.0},
        {"source": "camera", "received": 1, "lost": 0, "duplicates": 0, "delay_ms": 1.0},
        {"source": "192.0.2.1", "received": 2, "lost": None, "duplicates": None, "delay_ms": None},
    ]
    assert reception.progress().startswith("4 from camera, 1 lost, 1 twice, 4.0 ms; ")
    assert reception.progress() == "nothing new"


def test_the_smallest_packet_that_a_step_allows_holds_all_its_headers():
    stream = Stream(id=1, host="src", destination=1, size=MIN_SIZE)
    assert headers_size(stream.destination) + len(stream.payload(0, 0.0)) == MIN_SIZE
