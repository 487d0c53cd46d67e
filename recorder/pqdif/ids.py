"""The identifiers of IEEE 1159.3, under the names of the PSRC report's mapping file."""

from enum import Enum
from uuid import UUID

# Identifiers were issued in runs that differ only in their first 32 bits.
_RUNS = {
    "4a11": "e49f-11cf-9900-505144494600",
    "8973": "f1c3-11cf-9d89-0080c72e70a3",
    "b48d": "f5f5-11cf-9d89-0080c72e70a3",
    "c690": "f755-11cf-9d89-0080c72e70a3",
    "3d78": "f76e-11cf-9d89-0080c72e70a3",
    "62f2": "f9c4-11cf-9d89-0080c72e70a3",
    "e6b5": "f747-11cf-9d89-0080c72e70a3",
    "67f6": "f753-11cf-9d89-0080c72e70a3",
    "0fa1": "cb4a-11d2-b30b-fe25cb9a1760",
    "2747": "2bd0-11d2-ae42-0060083a2628",
    "dc76": "3c56-11d2-ae44-0060083a2628",
    "a6b3": "b451-11d1-ae17-0060083a2628",
    "07ef": "9ff5-11d2-b30b-006008b37183",
    "d71a": "3c92-11d4-9f2c-002078e0b723",
    "672d": "7810-11d4-a4b3-444553540000",
    "515b": "71ca-11d4-a4b3-444553540000",
    "1c39": "a6aa-11d4-a4b3-444553540000",
    "b82b": "55c7-11d5-a4b3-444553540000",
    "f3d2": "2aa5-11d5-a4b3-444553540000",
    "8786": "9113-11d3-b930-0050da2b1f4d",
    "dd56": "7edd-11d2-b30a-00609789d193",
}


def _guid(text: str) -> bytes:
    return UUID(text if "-" in text else f"{text}-{_RUNS[text[:4]]}").bytes_le


def _guids(pairs: str) -> dict[str, bytes]:
    return {name: _guid(text) for name, text in (pair.split("=") for pair in pairs.split())}


def _numbers(pairs: str) -> dict[str, int]:
    return {name: int(text) for name, text in (pair.split("=") for pair in pairs.split())}


SIGNATURE = _guid("4a111440")
MEASURED_DATA = _guid("e6b51730")
NO_VENDOR = _guid("e6b51701")
COMTRADE_EQUIPMENT = _guid("e6b5172b")


class Tag(bytes, Enum):
    CONTAINER = _guid("89738606")
    DATA_SOURCE = _guid("89738619")
    MONITOR_SETTINGS = _guid("b48d858c")
    OBSERVATION = _guid("8973861a")
    BLANK = _guid("89738618")

    VERSION_INFO = _guid("89738607")
    FILE_NAME = _guid("89738608")
    CREATION = _guid("89738609")
    APPLICATION = _guid("89738623")
    TITLE = _guid("8973860d")
    SUBJECT = _guid("8973860e")
    AUTHOR = _guid("8973860f")
    COMMENTS = _guid("89738611")
    NOTES = _guid("89738617")
    COMPRESSION_STYLE = _guid("8973861b")
    COMPRESSION_ALGORITHM = _guid("8973861c")

    DATA_SOURCE_TYPE = _guid("b48d8581")
    VENDOR = _guid("b48d8582")
    EQUIPMENT = _guid("b48d8583")
    SERIAL_NUMBER = _guid("b48d8585")
    VERSION = _guid("b48d8586")
    NAME = _guid("b48d8587")
    OWNER = _guid("b48d8588")
    LOCATION = _guid("b48d8589")
    TIME_ZONE = _guid("b48d858a")
    MODEL_NAME = _guid("3d786f83")
    UTC_TO_LST = _guid("6acec12e-43b1-4336-af8f-1dd289e4e168")
    LST_TO_LOCAL = _guid("00b9ec4c-2912-4d9a-b3b5-b2efdb736e28")
    CHANNEL_DEFNS = _guid("b48d858d")
    ONE_CHANNEL_DEFN = _guid("b48d858e")
    CHANNEL_NAME = _guid("b48d8590")
    PHASE = _guid("b48d8591")
    QUANTITY_TYPE = _guid("b48d8592")
    QUANTITY_MEASURED = _guid("c690e872")
    QUANTITY_NAME = _guid("b48d8595")
    SERIES_DEFNS = _guid("b48d8598")
    ONE_SERIES_DEFN = _guid("b48d859a")
    VALUE_TYPE = _guid("b48d859c")
    UNITS = _guid("b48d859b")
    CHARACTERISTIC = _guid("3d786f9e")
    STORAGE_METHOD = _guid("b48d85a1")
    NOMINAL_QUANTITY = _guid("0fa118c8")
    PERCENTILE = _guid("2747d440")

    EFFECTIVE = _guid("62f28183")
    TIME_INSTALLED = _guid("3d786f85")
    USE_CALIBRATION = _guid("62f28180")
    USE_TRANSDUCER = _guid("62f28181")
    CHANNEL_SETTINGS = _guid("62f28182")
    NOMINAL_FREQUENCY = _guid("0fa118c3")
    ONE_CHANNEL_SETTING = _guid("3d786f9a")
    CHANNEL_DEFN_INDEX = _guid("b48d858f")
    TRANSFORMER_TYPE = _guid("62f28189")
    SYSTEM_SIDE_RATIO = _guid("62f2818a")
    MONITOR_SIDE_RATIO = _guid("62f2818b")
    CAL_TIME_SKEW = _guid("62f2818d")
    CAL_OFFSET = _guid("62f2818e")
    CAL_RATIO = _guid("62f2818f")

    OBSERVATION_NAME = _guid("3d786f8a")
    TIME_CREATE = _guid("3d786f8b")
    TIME_START = _guid("3d786f8c")
    TRIGGER_METHOD = _guid("3d786f8d")
    TIME_TRIGGERED = _guid("3d786f8e")
    CHANNEL_TRIGGER_INDEX = _guid("3d786f8f")
    OBSERVATION_SERIAL = _guid("3d786f90")
    DISTURBANCE_CATEGORY = _guid("b48d8597")
    CHANNEL_INSTANCES = _guid("3d786f91")
    ONE_CHANNEL_INSTANCE = _guid("3d786f92")
    CHANNEL_FREQUENCY = _guid("2747d442")
    EVENT_MAGNITUDE = _guid("2747d443")
    EVENT_DURATION = _guid("2747d444")
    EVENT_FREQUENCY = _guid("2747d445")
    CHANNEL_GROUP = _guid("f90de218-e67b-4cf1-a295-b021a2d46767")
    SERIES_INSTANCES = _guid("3d786f93")
    ONE_SERIES_INSTANCE = _guid("3d786f94")
    BASE_QUANTITY = _guid("3d786f95")
    SCALE = _guid("3d786f96")
    OFFSET = _guid("3d786f97")
    SHARE_CHANNEL_INDEX = _guid("8973861f")
    SHARE_SERIES_INDEX = _guid("89738620")
    VALUES = _guid("3d786f99")

    # This project's own, which other readers pass over as the standard tells them to.
    ORIGIN = _guid("7d0c5a10-63be-4f27-9a41-c2e85b1f36d4")
    ORIGIN_VERSION = _guid("7d0c5a11-63be-4f27-9a41-c2e85b1f36d4")
    ORIGIN_CFG = _guid("7d0c5a12-63be-4f27-9a41-c2e85b1f36d4")
    ORIGIN_INF = _guid("7d0c5a13-63be-4f27-9a41-c2e85b1f36d4")
    ORIGIN_HDR = _guid("7d0c5a14-63be-4f27-9a41-c2e85b1f36d4")
    ORIGIN_STAMPS = _guid("7d0c5a15-63be-4f27-9a41-c2e85b1f36d4")


#: The bits of a storage method.
PLAIN, SCALED, INCREMENT = 1, 2, 4

#: The quantity types that are values over time, and so can be records.
TIMED_TYPES = ("WAVEFORM", "PHASOR", "VALUELOG")
QUANTITY_TYPES = _guids("""
    WAVEFORM=67f6af80 PHASOR=67f6af81 VALUELOG=67f6af82 FLASH=67f6af83 RESPONSE=67f6af85
    HISTOGRAM=67f6af87 HISTOGRAM3D=67f6af88 CPF=67f6af89 XY=67f6af8a MAGDUR=67f6af8b XYZ=67f6af8c
    MAGDURTIME=67f6af8d MAGDURCOUNT=67f6af8e
""")
VALUE_TYPES = _guids("""
    TIME=c690e862 VALUE=67f6af97 MINIMUM=67f6af98 MAXIMUM=67f6af99 AVERAGE=67f6af9a INST=67f6af9b
    PHASEANGLE=3d786f9d PHASEANGLEMIN=dc762340 PHASEANGLEMAX=dc762341 PHASEANGLEAVG=dc762342
    DURATION=c690e863 LATITUDE=c690e864 LONGITUDE=c690e865 POLARITY=c690e866 ELLIPSE=c690e867
    FREQUENCY=c690e868 BINID=c690e869 BINHIGH=c690e86a BINLOW=c690e86b XBINHIGH=c690e86c
    XBINLOW=c690e86d YBINHIGH=c690e86e YBINLOW=c690e86f COUNT=c690e870 STATUS=b82b5c82
    P1=67f6af9c P5=67f6af9d P10=67f6af9e P90=67f6af9f P95=c690e860 P99=c690e861
    AREA=c7825ce0-8ace-11d3-b92f-0050da2b1f4d TRANSITION=5369c260-c347-11d2-923f-00104b2b84b1
    PROBABILITY=6763cc71-17d6-11d4-9f1c-002078e0b723 INTERVAL=72e82a40-336c-11d5-a4b3-444553540000
""")
CHARACTERISTICS = _guids("""
    NONE=a6b31adf INSTANTANEOUS=a6b31add PEAK=a6b31ae2 RMS=a6b31ae5 HRMS=a6b31adc
    FREQUENCY=07ef68af SPECTRA=a6b31ae9 TOTALTHD=a6b31aec EVENTHD=a6b31ad4 ODDTHD=a6b31ae0
    CRESTFACTOR=a6b31ad2 FORMFACTOR=a6b31adb ARITHSUM=a6b31ad0 S0S1=a6b31ae7 S2S1=a6b31ae8
    POSSEQ=a6b31aea NEGSEQ=d71a4b91 ZEROSEQ=d71a4b92 AVEIMBAL=a6b31ad1 TIF=a6b31aeb
    FLICKERMAGAVG=a6b31ad6 FLICKERMAXDUU=a6b31ad8 FLICKERFREQMAX=a6b31ad5 FLICKERMAGMAX=a6b31ad7
    FLICKERWGTAVG=a6b31ada FLICKERSPECTRUM=a6b31ad9 FLICKERPST=515bf320 FLICKERPLT=515bf321
    IT=a6b31ade RMSDEMAND=07ef68a0 ANSITDF=8786ca10 KFACTOR=8786ca11
    TOTALTHDRMS=f3d216e0 TID=f3d216e3 IHRMS=f3d216e5 TDD=f3d216e7
    P=a6b31ae1 Q=a6b31ae4 S=a6b31ae6 PF=a6b31ae3 DF=a6b31ad3
    PDEMAND=07ef68a1 QDEMAND=07ef68a2 SDEMAND=07ef68a3 DFDEMAND=07ef68a4 PFDEMAND=07ef68a5
    PPREDICTEDDEMAND=672d0305 QPREDICTEDDEMAND=672d0306 SPREDICTEDDEMAND=672d0307
    P@QDEMAND=672d030a P@SDEMAND=672d030b Q@PDEMAND=672d030d Q@SDEMAND=672d030e
    DF@SDEMAND=07ef68ad PF@SDEMAND=07ef68ae PF@PDEMAND=672d0308 PF@QDEMAND=672d0309
    S@PDEMAND=672d0317 S@QDEMAND=672d0318 VIANGLE=672d030f QFUND=672d0310 SFUND=672d0316
    PFVECTOR=672d0311 DFVECTOR=672d0312 SVECTOR=672d0314 SVECTORFUND=672d0315
    PFARITH=1c39fb00 DFARITH=1c39fb01 SARITH=1c39fb02 SARITHFUND=1c39fb03
    PINT=07ef68a6 PINTPOS=07ef68a7 PINTPOSFUND=672d0300 PINTNEG=07ef68a8 PINTNEGFUND=672d0301
    QINT=07ef68a9 QINTPOS=07ef68aa QINTPOSFUND=672d0303 QINTNEG=07ef68ab QINTNEGFUND=672d0304
    SINT=07ef68ac SINTFUND=672d0313 STATUS=b82b5c83
    SPECTRAHGROUP=53be6ba8-0789-455b-9a95-da128683dda7
    SPECTRAIGROUP=5e51e006-9c95-4c5e-878f-7ca87c0d2a0e
""")
DISTURBANCES = _guids("""
    NONE=67f6af8f TRANSIENT=67f6af90 SHORT_DURATION=67f6af91 LONG_DURATION=67f6af92
    FLUCTUATION=67f6af93 DISTORTION=67f6af94 NOTCHING=67f6af95 NOISE=67f6af96
    IMPULSIVE=dd56ef60 IMPULSIVE_NS=dd56ef61 IMPULSIVE_US=dd56ef63 IMPULSIVE_MS=dd56ef64
    OSCILLATORY=dd56ef65 OSCILLATORY_LOW=dd56ef66 OSCILLATORY_MEDIUM=dd56ef67
    OSCILLATORY_HIGH=dd56ef68 INSTANTANEOUS=dd56ef69 INSTANTANEOUS_SAG=dd56ef6a
    INSTANTANEOUS_SWELL=dd56ef6b MOMENTARY=dd56ef6c MOMENTARY_INTERRUPTION=dd56ef6d
    MOMENTARY_SAG=dd56ef6e MOMENTARY_SWELL=dd56ef6f TEMPORARY=dd56ef70
    TEMPORARY_INTERRUPTION=dd56ef71 TEMPORARY_SAG=dd56ef72 TEMPORARY_SWELL=dd56ef73
    SUSTAINED_INTERRUPTION=dd56ef74 UNDERVOLTAGE=dd56ef75 OVERVOLTAGE=dd56ef76 IMBALANCE=dd56ef77
    DC_OFFSET=dd56ef78 HARMONICS=dd56ef79 INTERHARMONICS=dd56ef7a FREQUENCY_VARIATION=dd56ef7e
""")
PHASES = _numbers("""
    NONE=0 AN=1 BN=2 CN=3 NG=4 AB=5 BC=6 CA=7 RESIDUAL=8 NET=9 TOTAL=13 LN_AVG=14 LL_AVG=15
    WORST=16 PLUS=17 MINUS=18
""")
QUANTITIES = _numbers("""
    NONE=0 VOLTAGE=1 CURRENT=2 POWER=3 ENERGY=4 TEMPERATURE=5 PRESSURE=6 CHARGE=7 EFIELD=8 MFIELD=9
    VELOCITY=10 BEARING=11 FORCE=12 TORQUE=13 POSITION=14 FLUXLINKAGE=15 FLUXDENSITY=16 STATUS=17
""")
#: By the symbol that a CFG gives them.
UNITS = _numbers("""
    NONE=0 TIMESTAMP=1 s=2 cycles=3 V=6 A=7 VA=8 W=9 var=10 Ohm=11 S=12 V/A=13 J=14 Hz=15 °C=16
    deg=17 dB=18 %=19 pu=20 samples=21 varh=22 Wh=23 VAh=24 m/s=25 mph=26 bar=27 Pa=28 N=29 Nm=30
    rpm=31 rad/s=32 m=33 Wb-turns=34 T=35 Wb=36 V/V=37 A/A=38 A/V=39
""")
TRIGGER_METHODS = _numbers("NONE=0 CHANNEL=1 PERIODIC=2 EXTERNAL=3 PERIODIC_STATS=4")
TRANSFORMERS = {"VOLTAGE": 1, "CURRENT": 2}


def name_of(value: bytes | int | None, table: dict[str, bytes] | dict[str, int]) -> str:
    """Return an identifier's name, or the identifier as text if it is not a known one."""
    if value is None:
        return "NONE"
    known = next((name for name, each in table.items() if each == value), None)
    return known or (str(UUID(bytes_le=value)) if isinstance(value, bytes) else f"ID{value}")
