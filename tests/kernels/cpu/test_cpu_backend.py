from contract import Contract


class TestCpu(Contract):
    backend = "cpu"
