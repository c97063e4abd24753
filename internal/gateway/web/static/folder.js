// Turns a folder into the tar stream that the gateway stores as a directory. The
// result only refers to the files, so none is read into memory.

const block = 512;
const utf8 = (text) => new TextEncoder().encode(text);
const padded = (part, length) => [part, new Uint8Array((block - (length % block)) % block)];

function header(type, mode, length) {
  const bytes = new Uint8Array(block);
  const octal = (at, digits, value) => bytes.set(utf8(value.toString(8).padStart(digits, '0')), at);
  octal(100, 7, mode);
  octal(124, 11, length);
  bytes.set(utf8(`${' '.repeat(8)}${type}`), 148);
  bytes.set(utf8('ustar\u000000'), 257);
  octal(148, 7, bytes.reduce((sum, byte) => sum + byte));
  return bytes;
}

// A PAX record starts with its own length, those digits included.
function record([key, value]) {
  const rest = ` ${key}=${value}\n`;
  const bytes = utf8(rest).length;
  return `${bytes + String(bytes + String(bytes).length).length}${rest}`;
}

// Names, sizes and times go in PAX records, which have no limits of length.
function member({ path, file }) {
  const facts = { path, size: file?.size ?? 0, mtime: Math.floor((file?.lastModified ?? Date.now()) / 1000) };
  const records = utf8(Object.entries(facts).map(record).join(''));
  const content = file ? [header('0', 0o644, 0), padded(file, file.size)] : [header('5', 0o755, 0)];
  return [header('x', 0, records.length), padded(records, records.length), content];
}

const tar = (members) => new Blob([members.map(member), new Uint8Array(2 * block)].flat(Infinity));

async function walk(folder, prefix, members) {
  const reader = folder.createReader();
  const read = () => new Promise((resolve, reject) => reader.readEntries(resolve, reject));
  for (let entries = await read(); entries.length; entries = await read()) {
    for (const entry of entries) {
      const path = prefix + entry.name;
      members.push({ path, file: entry.isFile && await new Promise((resolve, reject) => entry.file(resolve, reject)) || null });
      if (entry.isDirectory) await walk(entry, `${path}/`, members);
    }
  }
  return members;
}

export const packDropped = async (folder) => tar(await walk(folder, '', []));

// The paths of a chooser's files all start with the folder's own name.
export const packChosen = (files) => tar(files.map((file) => ({ path: file.webkitRelativePath.replace(/^[^/]*\//, ''), file })));
