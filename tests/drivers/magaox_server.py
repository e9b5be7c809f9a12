"""An INDI server whose devices speak as MagAO-X's apps do, in the order of their source."""

import socketserver
import threading
from contextlib import contextmanager, suppress
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

from tests.drivers.rig import repeating


class App:
    """A mechanism with ``current`` and ``target``, an ``fsm`` and a ``stop`` switch."""

    def __init__(self, number, current, step, on_move=lambda current: None, has_fsm=True):
        self.number, self.step, self.on_move = number, step, on_move
        self.current = self.target = current
        self.properties = {
            number: ["Number", "Idle", {"current": current, "target": current}],
            "stop": ["Switch", "Idle", {"request": "Off"}],
        }
        if has_fsm:
            self.properties["fsm"] = ["Text", "Ok", {"state": "READY"}]
        self.publish = lambda name: None
        self.stops, self.is_moving = 0, False

    def update(self, name, light, /, **values):
        if found := self.properties.get(name):
            found[1] = light
            found[2].update(values)
            self.publish(name)

    def command(self, name, values):
        if name == "stop":
            self.stops, self.target = self.stops + 1, self.current
        else:
            self.set_off(float(values["target"]))

    def set_off(self, target):
        self.target, self.is_moving = target, True
        self.update(self.number, "Busy", target=target)
        self.update("fsm", "Ok", state="OPERATING")

    def tick(self):
        if self.current != self.target:
            gap = self.target - self.current
            self.current = self.target - (gap - max(-self.step, min(gap, self.step)))
            self.on_move(self.current)
            self.show()
        elif self.is_moving:
            self.is_moving = False
            self.update("fsm", "Ok", state="READY")
            self.show()

    def show(self):
        """As smc100cc's does, the position goes Ok with its first change."""
        self.update(self.number, "Ok", current=self.current)


class Wheel(App):
    """Its switch shows the nearest slot, however far that is."""

    def __init__(self, number, names, start, on_move=lambda name: None):
        self.names = names
        slot = names.index(start) + 1
        super().__init__(number, slot, 0.5, lambda at: at % 1 or on_move(names[int(at) - 1]))
        self.properties[f"{number}Name"] = ["Switch", "Idle", {}]
        self.show()

    def command(self, name, values):
        if name.endswith("Name"):
            self.set_off(self.names.index(next(iter(values))) + 1)
        else:
            super().command(name, values)

    def show(self):
        nearest, light = self.names[round(self.current) - 1], "Busy" if self.is_moving else "Idle"
        switches = {name: "On" if name == nearest else "Off" for name in self.names}
        self.update(f"{self.number}Name", light, **switches)
        self.update(self.number, light, current=self.current)


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads, request_queue_size = True, 32

    def __init__(self, apps):
        super().__init__(("127.0.0.1", 0), _Client)
        self.apps, self.lock, self.listeners = apps, threading.RLock(), []
        for device, app in apps.items():
            app.publish = lambda name, device=device: self.send("set", device, name)

    def send(self, verb, device, name):
        kind, light, values = self.apps[device].properties[name]
        vector = Element(f"{verb}{kind}Vector", device=device, name=name, state=light)
        for element, value in values.items():
            tag = f"{'def' if verb == 'def' else 'one'}{kind}"
            SubElement(vector, tag, name=element).text = str(value)
        with self.lock:
            for wanted, link in self.listeners:
                with suppress(OSError):
                    link.sendall(tostring(vector) if wanted == device else b"")

    def tick(self):
        with self.lock:
            for app in self.apps.values():
                app.tick()


class _Client(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        server = self.server
        with suppress(OSError):
            for message in map(fromstring, self.rfile):
                device, name = message.get("device"), message.get("name")
                with server.lock:
                    app = server.apps[device]
                    if (device, self.request) not in server.listeners:
                        server.listeners.append((device, self.request))
                    if message.tag != "getProperties":
                        app.command(name, {one.get("name"): one.text for one in message})
                        continue
                    for each in [name] if name else app.properties:
                        server.send("def", device, each)


@contextmanager
def serving(apps, tick_s=0.005):
    """Yields the options by which a driver reaches it."""
    with _Server(apps) as server, repeating(server.tick, tick_s):
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield {"host": "127.0.0.1", "port": server.server_address[1]}
        server.shutdown()
