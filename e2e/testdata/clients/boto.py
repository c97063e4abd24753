"""Uses boto3 with its default settings: boto.py ENDPOINT BUCKET FILE"""

import io
import sys
import urllib.error
import urllib.request

import boto3

endpoint, bucket, path = sys.argv[1:]
s3 = boto3.client("s3", endpoint_url=endpoint)
with open(path, "rb") as file:
    data = file.read()


def fetch(url, body=None, method=None, headers={}):
    try:
        with urllib.request.urlopen(urllib.request.Request(url, body, headers, method=method)) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()


def expect(got, want):
    if got != want:
        raise SystemExit(f"got {str(got)[:500]}, want {str(want)[:100]}")


s3.create_bucket(Bucket=bucket)
s3.upload_file(path, bucket, "large")
s3.copy({"Bucket": bucket, "Key": "large"}, bucket, "copy")
back = io.BytesIO()
s3.download_fileobj(bucket, "copy", back)
expect(back.getvalue(), data)

key = "a b+c/caf\u00e9 100%?.txt"
where = {"Bucket": bucket, "Key": key}
put = s3.generate_presigned_url("put_object", {**where, "ContentType": "text/plain", "Metadata": {"by": "me"}})
expect("AWSAccessKeyId=" in put, True)
expect(fetch(put, b"text", "PUT", {"Content-Type": "text/plain", "x-amz-meta-by": "me"})[0], 200)
expect(s3.head_object(**where)["Metadata"], {"by": "me"})
get = s3.generate_presigned_url("get_object", {**where, "ResponseContentDisposition": 'attachment; filename="a b"'})
expect(fetch(get), (200, b"text"))
expect(fetch(put, method="DELETE")[0], 403)
expect(fetch(get.split("?")[0])[0], 403)
expect(fetch(s3.generate_presigned_url("list_objects_v2", {"Bucket": bucket, "Prefix": "a"}))[0], 200)

form = s3.generate_presigned_post(bucket, "up/${filename}", Conditions=[["content-length-range", 1, 10]])
parts = [f'name="{name}"\r\n\r\n{value}' for name, value in form["fields"].items()] + ['name="file"; filename="cat"\r\n\r\nposted']
body = "".join(f"--B\r\nContent-Disposition: form-data; {part}\r\n" for part in parts) + "--B--\r\n"
expect(fetch(form["url"], body.encode(), "POST", {"Content-Type": "multipart/form-data; boundary=B"}), (204, b""))
expect(s3.get_object(Bucket=bucket, Key="up/cat")["Body"].read(), b"posted")

dated = boto3.client("s3", endpoint_url=endpoint)  # signs with Date in place of X-Amz-Date
dated.meta.events.register("before-call.s3", lambda params, **_: params["headers"].update(Date=""))
dated.head_object(**where)

expect([entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]], [key, "copy", "large", "up/cat"])
boto3.resource("s3", endpoint_url=endpoint).Bucket(bucket).object_versions.delete()
s3.delete_bucket(Bucket=bucket)
