"""A stand-in for a cluster."""

import pickle
from concurrent.futures import Executor, Future


class Remote(Executor):
    """Runs each task from its pickle, as a worker on another machine would."""

    _max_workers = 1

    def __init__(self, before_task=lambda number: None):
        self.before_task = before_task
        self.sent = []

    def submit(self, function, *arguments):
        self.sent.append(pickle.dumps((function, arguments)))
        self.before_task(len(self.sent))
        function, arguments = pickle.loads(self.sent[-1])
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(pickle.loads(pickle.dumps(error)))
        return future

    @property
    def bytes_sent(self):
        return sum(map(len, self.sent))
