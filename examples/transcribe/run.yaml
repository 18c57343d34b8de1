apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: subtitles}
spec:
  sticky: hard # the steps pass files on the worker's own disk
  stickyKey: ${params.model}
  timeout: 1h
  pool: whisper
  params:
    model: openai/whisper-tiny # a name on the Hugging Face Hub, or a folder's absolute path
    language: en # if this is empty, Whisper detects it
    source: "" # the absolute path of a sound or video file on the worker. Without one, `say` is spoken
    say: Good morning, and welcome to the meeting. Today we will talk about the new project.
    target: "" # an absolute path on the worker, to keep the subtitles
  steps:
    - name: fetch # stands in for a download
      env: {SOURCE: "${params.source}", SAY: "${params.say}"}
      script: |
        if [ -n "$SOURCE" ]; then exec cp "$SOURCE" recording; fi
        # espeak-ng would otherwise look for a sound server, and leave a folder behind
        echo "$SAY" | PULSE_SERVER=unix:/dev/null espeak-ng -v en-us -s 150 -w recording
      replay: true
    - name: decode # to what Whisper takes: one channel, at 16 kHz
      dependsOn: [fetch]
      script: ffmpeg -v error -y -i recording -vn -ac 1 -ar 16000 -f f32le samples.raw
      replay: true
    - name: transcribe
      dependsOn: [decode]
      task: transcribe
      input: {model: "${params.model}", language: "${params.language}", samples: samples.raw, subtitles: subtitles.vtt}
      replay: true
    - name: deliver
      dependsOn: [transcribe]
      when: ${params.target != ''}
      command: [cp, subtitles.vtt, "${params.target}"]
