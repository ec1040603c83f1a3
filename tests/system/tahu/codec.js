// One line of JSON in, one out: hex is decoded to a payload, and a payload is encoded to hex.
const tahu = require("sparkplug-payload").get("spBv1.0");

const plain = (_, value) => (value && value.toNumber ? value.toNumber() : value);

require("readline")
  .createInterface({ input: process.stdin })
  .on("line", (line) => {
    const given = JSON.parse(line);
    const made =
      typeof given === "string"
        ? tahu.decodePayload(Buffer.from(given, "hex"))
        : Buffer.from(tahu.encodePayload(given)).toString("hex");
    console.log(JSON.stringify(made, plain));
  });
