from distrecon.settings import Settings


class DsiInputs(Settings):
    pass


class DsiSettings(Settings):
    pass


class DsiPhantom(Settings):
    pass
