"""The MQTT face: state and records out, commands in."""

from edge.mqtt.face import MqttFace

__all__ = ["MqttFace"]
