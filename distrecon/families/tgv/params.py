from distrecon.settings import Settings


class TgvInputs(Settings):
    pass


class TgvSettings(Settings):
    pass


class TgvPhantom(Settings):
    pass
