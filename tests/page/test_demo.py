from disco_agents.sim import demo
from disco_agents.sim.clock import run


def test_the_simulated_tour_plays_to_its_end(capsys):
    """On the unpaced clock, to be quick. It raises if the network does not do what it tells of."""
    run(demo.demonstrate(None, port=0, stay=False))
    output = capsys.readouterr().out
    assert output.startswith("SIMULATED")
    for line in ("72 of 72 pairs", "b-2 runs the area after", "is in the switches", "h1 reaches it again"):
        assert line in output
