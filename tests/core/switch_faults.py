"""What can go wrong between a simulated switch and its controller."""

import asyncio


def lose_controller(sim, names):
    for name in names:
        sim.switches[name].redials = False
        sim.switches[name].disconnect()


def delay_writes(switch, seconds):
    """The switch goes on forwarding and answering, but is slow to change its rules."""
    (connection,) = switch.connections

    async def write(add, delete):
        await asyncio.sleep(seconds)
        return await type(connection).write(connection, add, delete)

    connection.write = write
