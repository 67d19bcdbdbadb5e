"""Which names of columns are taken for speed, power and direction."""

import pytest

from fastkm.data import roles as names


@pytest.mark.parametrize(
    ("role", "accepted", "refused"),
    [
        (
            "speed",
            [
                "WindSpeed",
                "wInD sPeEd",
                "Ws_avg",
                "Wspd",
                "Amb_WindSpeed_Avg",
                "Windsnelheid",
                "Velocità vento",
                "Vindhastighet",
                "Prędkość wiatru",
                "Скорость ветра",
                "Wind (m/s)",
                "Nacelle wind speed",
                "wind_speed_10min_avg",
                "Velocidade do vento",
                "T01 wind speed 80m",
            ],
            [
                "Rotor speed",
                "ROTORSPEED",
                "Gen_RPM_Avg",
                "Speed (rpm)",
                "Ws_std",
                "Wind speed max",
                "Wind speed (std)",
                "Va_avg",
                "Rs_avg",
                "Vitesse rotor",
                "Wind direction",
                "Wind_turbine_name",
                "Pump speed",
                "V (V)",
                "Vitesse du vent écart-type",
            ],
        ),
        (
            "power",
            [
                "LV ActivePower (kW)",
                "P_avg",
                "Patv",
                "Leistung",
                "Potenza attiva",
                "Vermogen",
                "Grd_Prod_Pwr_Avg",
                "power_kw",
                "Moc czynna",
            ],
            [
                "Reactive power",
                "REACTIVEPOWER",
                "Blindleistung",
                "Puissance réactive",
                "Theoretical_Power_Curve (KWh)",
                "Power (kvar)",
                "Power factor",
                "Power, Standard deviation (kW)",
                "P_max",
                "Q_avg",
                "p (hPa)",
                "Pitch",
                "Possible power",
                "Scheinleistung",
            ],
        ),
        (
            "direction",
            ["Wa_avg", "Wdir", "Windrichtung", "Direção do vento", "WindDirection", "Vindriktning"],
            ["Nacelle direction", "Yaw direction", "Ya_avg", "Relative wind direction", "wd_std"],
        ),
    ],
)
def test_names(role, accepted, refused):
    def taken(name):
        return names.score(name, names.split_unit(name)[1], role) > 1

    assert [name for name in accepted + refused if taken(name)] == accepted
