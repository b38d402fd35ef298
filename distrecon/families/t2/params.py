from distrecon.settings import Settings


class T2Inputs(Settings):
    pass


class T2Settings(Settings):
    pass


class T2Phantom(Settings):
    pass
