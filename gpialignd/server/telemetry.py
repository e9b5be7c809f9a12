"""The PUB socket and the event log. Nothing here can block, or fail a run."""

import threading
import uuid
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import structlog
import zmq

from gpialignd.protocol.wire import describe_image, encode, utc_now
from gpialignd.server.security import Socket
from gpialignd.supervisor.context import Level

_MAX_WAITING_MESSAGES = 100
"""For each subscriber. One that falls further behind misses messages."""
_MAX_SUBSCRIPTION_BYTES = 1024
_RECENT_EVENTS = 100

log = structlog.get_logger()


class Telemetry:
    def __init__(self, socket: Socket) -> None:
        self.boot_id = uuid.uuid4().hex[:12]
        self.seq = 0
        self.before_news: Callable[[], object] = lambda: None
        """Called ahead of every message that may come with a change of status."""
        self._socket = socket
        socket.sndhwm = _MAX_WAITING_MESSAGES
        socket.maxmsgsize = _MAX_SUBSCRIPTION_BYTES
        self._topic_seq: Counter[str] = Counter()
        self._events: deque[dict[str, Any]] = deque(maxlen=_RECENT_EVENTS)
        self._lock = threading.Lock()

    def publish(self, topic: str, data: Any, image: Any = None) -> None:
        """From any thread."""
        try:
            if topic not in ("heartbeat", "frame", "live"):
                self.before_news()
            pixels = []
            if image is not None:
                description, raw = describe_image(image)
                data, pixels = {**data, **description}, [raw]
            with self._lock:
                if not self._socket.closed:
                    parts = [topic.encode(), self._numbered(topic, data), *pixels]
                    self._socket.send_multipart(parts, zmq.DONTWAIT)
        except Exception:
            log.warning("telemetry was lost", topic=topic, exc_info=True)

    def event(self, level: Level, message: str, **about: Any) -> None:
        """Something that an operator should see: logged, published and kept for late joiners."""
        getattr(log, level)(message, **about)
        event = {"time": utc_now(), "level": level, "message": message, **about}
        with self._lock:
            self._events.append(event)
        self.publish("event", event)

    def recent_events(self) -> list[dict[str, Any]]:
        with self._lock:
            return list(self._events)

    def close(self) -> None:
        with self._lock:
            self._socket.close()

    def _numbered(self, topic: str, data: Any) -> bytes:
        self.seq += 1
        self._topic_seq[topic] += 1
        numbers = {"seq": self.seq, "topic_seq": self._topic_seq[topic], "boot_id": self.boot_id}
        return encode(numbers | {"topic": topic, "time": utc_now(), "data": data})
