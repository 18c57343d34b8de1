apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: transcode}
spec:
  sticky: hard
  timeout: 30m
  pool: video
  params:
    height: 180
  steps:
    - name: fetch # simulates a download: generates six seconds of a test pattern
      script: ffmpeg -v error -y -f lavfi -i testsrc=duration=6:size=640x360:rate=10 -g 10 -pix_fmt yuv420p source.mp4
      replay: true
    - name: split
      dependsOn: [fetch]
      script: |
        set -e
        mkdir -p parts small
        ffmpeg -v error -y -i source.mp4 -c copy -f segment -segment_time 2 -reset_timestamps 1 parts/%03d.mp4
        ls parts > "$LIMPET_OUTPUT"
      replay: true
    - name: encode
      dependsOn: [split]
      forEach: ${steps.split.output.split('\n')}
      script: ffmpeg -v error -y -i "parts/$PART" -vf "scale=-2:$HEIGHT" -preset veryfast "small/$PART"
      env: {PART: "${item}", HEIGHT: "${params.height}"}
      replay: true
    - name: join
      dependsOn: [encode]
      script: |
        set -e
        printf "file '%s'\n" small/*.mp4 > list.txt
        ffmpeg -v error -y -f concat -i list.txt -c copy result.mp4
        echo "{\"bytes\": $(wc -c < result.mp4)}" > "$LIMPET_OUTPUT"
      artifacts: {video: result.mp4}
