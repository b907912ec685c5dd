// A node-opcua server on loopback, with the tags of the boiler. It takes orders as lines of JSON.
const opcua = require("node-opcua");
const path = require("path");
const readline = require("readline");

const [folder, port] = process.argv.slice(2);
const { AccessLevelFlag, DataType, ServerState, StatusCodes, coerceStatusCode } = opcua;
const store = (name) => new opcua.OPCUACertificateManager({ rootFolder: path.join(folder, name) });
const answer = (content) => console.log("ANSWER " + JSON.stringify(content));

async function main() {
  const server = new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    serverCertificateManager: store("pki"),
    userCertificateManager: store("users"),
    serverCapabilities: { operationLimits: { maxNodesPerRead: 4, maxNodesPerWrite: 1 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const nodes = {};
  const add = (name, dataType, accessLevel = "CurrentRead | CurrentWrite") => {
    nodes[name] = space.getOwnNamespace().addVariable({
      organizedBy: space.rootFolder.objects,
      browseName: name,
      nodeId: `s=${name}`,
      dataType,
      accessLevel,
      userAccessLevel: accessLevel,
    });
  };
  for (const name of ["fuel", "air", "steam", "stack", "price"]) add(name, "Double");
  add("beat", "UInt16", AccessLevelFlag.CurrentWrite);
  add("taken", "DateTime");
  const types = { beat: DataType.UInt16, taken: DataType.DateTime };

  const orders = {
    set({ name, value, status = "Good", bits = 0, time }) {
      const code = bits ? opcua.getStatusCodeFromCode(StatusCodes[status].value | bits) : status;
      const content = name === "taken" ? new Date(value) : value;
      nodes[name].setValueFromSource(
        { dataType: types[name] ?? DataType.Double, value: content },
        coerceStatusCode(code),
        time ? new Date(time) : new Date(),
      );
    },
    get: ({ name }) => nodes[name].$dataValue.value.value, // also if no client may read it
    state: ({ name }) => server.engine.setServerState(ServerState[name]),
  };
  await server.start();
  answer(server.certificateFile);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const order = JSON.parse(line);
    answer(orders[order.do](order) ?? null);
  }
  process.exit(0);
}

main();
