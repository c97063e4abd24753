// Uses the JavaScript SDK with its default settings: sdk.cjs ENDPOINT BUCKET FILE
const assert = require("node:assert/strict");
const fs = require("node:fs");
const { Readable } = require("node:stream");
const { S3, GetObjectCommand, PutObjectCommand } = require("@aws-sdk/client-s3");
const { Upload } = require("@aws-sdk/lib-storage");
const { createPresignedPost } = require("@aws-sdk/s3-presigned-post");
const { getSignedUrl } = require("@aws-sdk/s3-request-presigner");

async function main(endpoint, Bucket, path) {
  const s3 = new S3({ endpoint, region: "us-east-1" });
  const data = fs.readFileSync(path);
  const holds = async (Key, want) => {
    const { Body } = await s3.getObject({ Bucket, Key });
    assert(want.equals(await Body.transformToByteArray()), `${Key} holds something else`);
  };
  await s3.createBucket({ Bucket });

  // Each piece of a stream becomes one chunk.
  const pieces = Array.from({ length: 600 }, (_, i) => data.subarray(i << 10, (i + 1) << 10));
  await s3.putObject({ Bucket, Key: "stream", Body: Readable.from(pieces), ContentLength: 600 << 10 });
  await holds("stream", Buffer.concat(pieces));
  await new Upload({ client: s3, params: { Bucket, Key: "large", Body: fs.createReadStream(path) } }).done();
  await holds("large", data);

  const where = { Bucket, Key: "a b+c/caf\u00e9" };
  const put = await fetch(await getSignedUrl(s3, new PutObjectCommand(where)), { method: "PUT", body: "text" });
  assert.equal(put.status, 200, await put.text());
  const url = await getSignedUrl(s3, new GetObjectCommand(where));
  assert(new URL(url).hostname.startsWith(Bucket + "."), url);
  assert.equal(await (await fetch(url)).text(), "text");

  const signed = await createPresignedPost(s3, { Bucket, Key: "up/${filename}" });
  const form = new FormData();
  Object.entries(signed.fields).forEach(([name, value]) => form.append(name, value));
  form.append("file", new Blob(pieces), "cat");
  const posted = await fetch(signed.url, { method: "POST", body: form });
  assert.equal(posted.status, 204, await posted.text());
  await holds("up/cat", Buffer.concat(pieces));

  const { Contents } = await s3.listObjectsV2({ Bucket });
  await s3.deleteObjects({ Bucket, Delete: { Objects: Contents.map(({ Key }) => ({ Key })) } });
  await s3.deleteBucket({ Bucket });
}

main(...process.argv.slice(2));
